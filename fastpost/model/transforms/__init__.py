"""Each file here turns a problem into an equivalent one, which the same kernels run."""

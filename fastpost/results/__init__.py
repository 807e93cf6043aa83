"""What users get back, with its files and exports."""

"""Arrays and sheets from NumPy's, MATLAB's and spreadsheets' files, within limits on size."""

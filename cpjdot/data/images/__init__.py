"""Decoding image files: ordinary ones, deep ones and DICOM."""

"""Problem files: QPS and MPS, QPLIB, Maros–Mészáros .mat and qpsolvers .npz."""

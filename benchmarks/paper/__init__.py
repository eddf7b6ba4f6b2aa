"""The experiments of the PDQP-Net paper."""

"""TFLite export.

TensorFlow's converter gives a float graph without loops, and the passes here do the rest.
"""

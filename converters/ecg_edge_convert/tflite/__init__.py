"""TFLite export. The stock converter lowers the loop-free graph to float; the passes here do the rest."""

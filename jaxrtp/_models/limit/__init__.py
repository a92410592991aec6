"""The Gaussian process that infinitely many summed tessellations come to."""

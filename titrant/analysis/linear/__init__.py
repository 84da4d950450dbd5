"""Operating points, linear models, poles, zeros and margins."""

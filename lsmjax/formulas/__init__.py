"""From a patsy or formulaic design to our own terms and rows. Engines load when first met."""

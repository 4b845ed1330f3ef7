"""The ADALM-Pluto, through pyadi-iio and libiio. ``radios`` is the way in."""

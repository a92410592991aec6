"""From a data set to trees: the samplers' interface, and running and joining blocks of trees."""

import sys

from jaxrtp._cli import main

sys.exit(main())

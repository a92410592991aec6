import sys

from jaxrtp._tools.cli import main

sys.exit(main())

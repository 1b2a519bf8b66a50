import sys

from torchfp.cli import main

sys.exit(main())

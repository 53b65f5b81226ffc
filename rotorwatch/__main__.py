import sys

from rotorwatch.cli.main import main

sys.exit(main())

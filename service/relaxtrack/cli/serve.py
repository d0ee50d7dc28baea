"""relaxtrack serve"""

import argparse
import contextlib
import gc
import logging

from relaxtrack.cli.options import add_config_argument, config_path
from relaxtrack.errors import InputError
from relaxtrack.runtime.config.schema import load_config
from relaxtrack.runtime.context import log
from relaxtrack.runtime.mqtt.broker import LOOPBACK, embedded_broker
from relaxtrack.runtime.process import run_until_signalled
from relaxtrack.runtime.service import Service
from relaxtrack.runtime.watchdog import watchdog


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument(
        "--embedded-broker",
        action="store_true",
        help="also run a broker, on loopback at the config's mqtt.port",
    )
    parser.add_argument(
        "--log-level", choices=("debug", "info", "warning", "error"), default="info", help="default: info"
    )


def run(args: argparse.Namespace) -> int:
    config = load_config(config_path(args.config))
    if args.embedded_broker and (config.mqtt.host not in (LOOPBACK, "localhost") or config.mqtt.uses_tls):
        raise InputError(f'--embedded-broker needs mqtt.host = "{LOOPBACK}" and no TLS')
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    log.setLevel(args.log_level.upper())
    service = Service(config)
    gc.freeze()  # a full collection over everything imported would stall the loop
    with contextlib.ExitStack() as stack:
        if args.embedded_broker:
            log.info(
                "embedded broker on %s:%d", LOOPBACK, stack.enter_context(embedded_broker(config.mqtt.port))
            )
        stack.enter_context(watchdog(service.ailment))
        run_until_signalled(service.run)
    return 0

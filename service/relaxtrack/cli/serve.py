"""relaxtrack serve"""

import argparse
import contextlib
import functools
import gc
import logging

from relaxtrack.cli.options import add_config_argument, config_path
from relaxtrack.errors import InputError, RunError
from relaxtrack.runtime.config.schema import Config, MqttConfig, load_config
from relaxtrack.runtime.context import log
from relaxtrack.runtime.mqtt.broker import LOOPBACK, embedded_broker
from relaxtrack.runtime.process import run_until_signalled
from relaxtrack.runtime.rescue import rescue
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
    path = config_path(args.config)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    log.setLevel(args.log_level.upper())
    with contextlib.ExitStack() as stack:
        try:
            config = load_config(path)
            if args.embedded_broker:
                _start_broker(config.mqtt, stack)
            _serve(config)
        except Exception as error:  # whatever keeps the service from running must not keep a charger off
            if not (warnings := run_until_signalled(functools.partial(rescue, path))):
                raise
            if not isinstance(error, InputError | RunError):
                log.exception("internal error")
            kind = InputError if isinstance(error, InputError) else RunError
            raise kind("\n".join([str(error), *warnings])) from error
    return 0


def _start_broker(mqtt: MqttConfig, stack: contextlib.ExitStack) -> None:
    if mqtt.host not in (LOOPBACK, "localhost") or mqtt.uses_tls:
        raise InputError(f'--embedded-broker needs mqtt.host = "{LOOPBACK}" and no TLS')
    log.info("embedded broker on %s:%d", LOOPBACK, stack.enter_context(embedded_broker(mqtt.port)))


def _serve(config: Config) -> None:
    def last_words() -> None:
        for warning in service.warnings():
            log.critical("%s The next start also resumes it.", warning)

    service = Service(config)
    gc.freeze()  # a full collection over everything imported would stall the loop
    with watchdog(service.ailment, last_words):
        run_until_signalled(service.run)
    last_words()

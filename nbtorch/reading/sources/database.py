"""The result of an SQL query, fetched in chunks."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from nbtorch.errors import ConfigError, DataError
from nbtorch.reading.passwords import HIDDEN, hide_password, with_password, without_passwords
from nbtorch.reading.sources.records import as_column

PASSWORD_VARIABLE = "NBTORCH_DB_PASSWORD"
_ROWS_AT_A_TIME = 20_000
_READ_ONLY = {"sqlite": "PRAGMA query_only = ON", "postgresql": "SET TRANSACTION READ ONLY"}


def query_batches(url: str, query: str) -> Iterator[pa.RecordBatch]:
    """Run a query, or that in an `.sql` file, in a transaction that is never committed."""
    try:
        import sqlalchemy
    except ImportError:
        raise ConfigError('data.url needs SQLAlchemy. Run pip install "nbtorch[sql]".') from None
    url = with_password(url)
    query = _text_of(query)
    try:
        engine = sqlalchemy.create_engine(_address(url), poolclass=sqlalchemy.NullPool)
        with engine.connect() as connection:
            if engine.name in _READ_ONLY:
                connection.exec_driver_sql(_READ_ONLY[engine.name])
            connection.execution_options(stream_results=True, no_parameters=True)
            result = connection.exec_driver_sql(query)
            names = list(result.keys())
            for rows in result.partitions(_ROWS_AT_A_TIME):
                yield pa.record_batch([as_column(column) for column in zip(*rows, strict=True)], names)
        return
    except ImportError as error:
        problem: Exception = ConfigError(f"This database needs a driver. Run pip install {error.name}.")
    except (ConfigError, DataError) as error:
        problem = error
    except (sqlalchemy.exc.ArgumentError, ValueError):
        problem = ConfigError(
            "data.url must be a database URL such as postgresql://user@host/name or sqlite:///plant.db."
        )
    except sqlalchemy.exc.SQLAlchemyError as error:
        cause = str(getattr(error, "orig", error)).strip().split("\n")[0]
        cause = without_passwords(cause, url, os.environ.get(PASSWORD_VARIABLE))
        problem = DataError(
            f"The query to {hide_password(url)} failed: {cause}. Check data.url and data.query. A password "
            f"is never stored; give it in the URL or in the environment variable {PASSWORD_VARIABLE}."
        )
    raise problem  # Outside the handlers, so that no traceback shows the driver's own error.


def _address(url: str) -> Any:
    """The URL to connect to, with the password of the environment if it has none of its own."""
    from sqlalchemy import make_url

    address = make_url(url)
    password = os.environ.get(PASSWORD_VARIABLE)
    if "@" in (address.host or ""):
        raise ConfigError("Write an @ in the password of data.url as %40.")
    if address.drivername in ("postgres", "postgresql"):  # The driver that the extra installs.
        address = address.set(drivername="postgresql+psycopg")
    if address.get_backend_name() == "sqlite":
        if "uri" not in address.query and not Path(address.database or "").is_file():  # It would be created.
            raise DataError(f"There is no SQLite file at {address.database}. Check data.url.")
        return address
    hidden = {key: value for key, value in address.query.items() if HIDDEN in value}
    if hidden:
        return address.update_query_dict(
            {k: str(v).replace(HIDDEN, password or "") for k, v in hidden.items()}
        )
    return address._replace(password=password) if address.password in (None, HIDDEN) else address


def _text_of(query: str) -> str:
    if not re.fullmatch(r"(?!(select|with)\s).*\.sql", query, re.IGNORECASE):
        return query
    try:
        return Path(query).expanduser().read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise ConfigError(f"Cannot read the query in {query}: {error}") from None

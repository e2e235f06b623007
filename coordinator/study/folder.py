"""A study's folder: its key, who is invited, and the list of its fits."""

import contextlib
import fcntl
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from anylag.common.errors import InputError
from anylag.common.files import append_line, write_atomically
from anylag.common.names import check_name, list_names
from anylag.common.records import from_plain, to_plain
from anylag.protocol.addresses import Address
from anylag.protocol.invitation import Invitation
from anylag.protocol.keys import KeyPair, Token
from anylag.topologies.graph import natural_order

FORMAT = 1
STUDY_FILE = "study.json"
KEY_FILE = "study.key"
FITS_FILE = "fits.jsonl"
COUNTER_FILE = "last-fit.json"


@dataclass(frozen=True)
class StudyRecord:
    name: str
    address: str
    bind: str
    sites: dict[str, str] = field(default_factory=dict)
    """The public key of each one's invitation."""
    revoked: dict[str, str] = field(default_factory=dict)
    """By key, the name. Such a caller is told so, and gets nothing else."""

    def choose(self, names: Sequence[str] | None) -> list[str]:
        invited = natural_order(self.sites)
        if unknown := [name for name in names or () if name not in self.sites]:
            raise InputError(
                f"The study has no site {unknown[0]!r}. Its sites are: {list_names(invited)}."
            )
        if not (chosen := [name for name in invited if names is None or name in names]):
            raise InputError("No site is chosen or invited. Invite one with anylag study invite.")
        return chosen


class StudyFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.read()
        try:
            secret = (path / KEY_FILE).read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read {path / KEY_FILE}: {error.strerror}.") from None
        if len(secret) != 32:
            raise InputError(f"{path / KEY_FILE} is damaged. Restore it, or create a new study.")
        self.keys = KeyPair(secret)

    @classmethod
    def create(
        cls, path: Path, sites: Sequence[str], address: str, bind: str | None = None
    ) -> "StudyFolder":
        called = Address.parse(address, "--address")
        if called.is_wildcard:
            raise InputError(f"--address is where sites call, so it cannot be {called.host}.")
        listening = Address.parse(bind, "--bind") if bind else _all_interfaces(called)
        _check_new(sites, {})
        if (path / STUDY_FILE).exists():
            raise InputError(f"{path} holds a study already. Choose another folder.")
        with _writing(path):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_atomically(path / KEY_FILE, KeyPair.generate().secret, secret=True)
            _write(path, StudyRecord(path.resolve().name, str(called), str(listening)))
        (folder := cls(path)).invite(sites)
        return folder

    def read(self) -> StudyRecord:
        path = self.path / STUDY_FILE
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] <= FORMAT:
                return from_plain(StudyRecord, stored)
        except (FileNotFoundError, NotADirectoryError):
            words = f"{self.path} holds no study. Check the path, or use anylag study create."
            raise InputError(words) from None
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error}).") from None
        raise InputError(f"{path} has format {stored['format']}. Upgrade anylag to read it.")

    def invitation_of(self, site: str) -> Path:
        return self.path / "invitations" / f"{site}.token"

    def invite(self, sites: Sequence[str]) -> None:
        with self._changing() as record:
            _check_new(sites, record.sites)
            keys = {site: KeyPair.generate() for site in sites}
            for site, own in keys.items():
                token, path = Token(self.keys.public, own), self.invitation_of(site)
                text = Invitation(record.name, site, Address.parse(record.address), token).text()
                path.parent.mkdir(mode=0o700, exist_ok=True)
                write_atomically(path, f"{text}\n".encode(), secret=True)
            invited = {site: own.public.hex() for site, own in keys.items()}
            _write(self.path, replace(record, sites=record.sites | invited))

    def revoke(self, site: str) -> None:
        with self._changing() as record:
            record.choose([site])
            others = {name: key for name, key in record.sites.items() if name != site}
            revoked = record.revoked | {record.sites[site]: site}
            _write(self.path, replace(record, sites=others, revoked=revoked))
            self.invitation_of(site).unlink(missing_ok=True)

    def next_fit(self) -> int:
        """Only the process that holds the port may ask."""
        try:
            lines = (self.path / FITS_FILE).read_bytes().splitlines()
        except FileNotFoundError:
            lines = []
        except OSError as error:
            raise InputError(f"Cannot read {self.path / FITS_FILE}: {error.strerror}.") from None
        # Any of the three may have been emptied or tidied away.
        numbers = [len(lines)]
        with contextlib.suppress(OSError):
            lines = [*lines[-1:], (self.path / COUNTER_FILE).read_bytes()]
        for line in lines[-2:]:
            with contextlib.suppress(ValueError, KeyError, TypeError):  # cut short
                numbers.append(int(json.loads(line)["fit"]))
        names = (path.name for path in (self.path / "fits").glob("*"))
        return 1 + max(*numbers, *(int(name) for name in names if name.isdecimal()), 0)

    def folder_of(self, fit: int) -> Path:
        return self.path / "fits" / f"{fit:04}"

    def find_fit(self, study: str | None, fit: int | None) -> Path | None:
        """The folder in which it was saved, if it is one of this study's."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            for entry in map(json.loads, (self.path / FITS_FILE).read_bytes().splitlines()):
                if entry["fit"] == fit and study == self.read().name:
                    return Path(entry["out"])
        return None

    def note_fit(self, number: int, sites: Sequence[str], out: Path) -> None:
        time = datetime.now().astimezone().isoformat(timespec="seconds")
        entry = {"format": FORMAT, "fit": number, "time": time, "sites": sites, "out": str(out)}
        with _writing(self.path):
            counter = json.dumps({"format": FORMAT, "fit": number}).encode()
            write_atomically(self.path / COUNTER_FILE, counter)
            append_line(self.path / FITS_FILE, json.dumps(entry))

    @contextlib.contextmanager
    def _changing(self) -> Iterator[StudyRecord]:
        with _writing(self.path), (self.path / KEY_FILE).open("r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield self.read()


def _all_interfaces(called: Address) -> Address:
    """Sites may call a name or a router's address, which this host cannot listen on."""
    if called.host in ("localhost", "::1") or called.host.startswith("127."):
        return called
    return Address("::" if called.is_ipv6 else "0.0.0.0", called.port)


def _check_new(sites: Sequence[str], invited: dict[str, str]) -> None:
    taken = {name.casefold() for name in invited}  # some file systems ignore the case
    for site in sites:
        check_name(site)
        if site.startswith(".") or set(site) & set("/\\,"):
            raise InputError(f"A site's name has no slash, comma or leading dot, unlike {site!r}.")
        if site == "coordinator":
            raise InputError("Audit logs call the analyst coordinator. Choose another name.")
        if site.casefold() in taken:
            raise InputError(
                f"The study has a site {site} already. For a new invitation, revoke it first."
            )
        taken.add(site.casefold())


def _write(path: Path, record: StudyRecord) -> None:
    stored = {"format": FORMAT, **to_plain(record, binary=False)}
    write_atomically(path / STUDY_FILE, json.dumps(stored, indent=1).encode())


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}.") from None

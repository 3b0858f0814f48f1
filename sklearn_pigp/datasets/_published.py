"""Other people's measurements, fetched from their source at a pinned commit."""

import hashlib
import os
import shutil
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

_HOST = "https://raw.githubusercontent.com"
_RETRIES = 3

Folder = str | os.PathLike[str] | None


@dataclass(frozen=True)
class _Source:
    name: str
    repository: str
    commit: str
    path: str
    sha256: str
    credit: str

    def fetch(self, data_home: Folder, download_if_missing: bool) -> Path:
        import pooch

        home = data_home or os.environ.get("SKLEARN_PIGP_DATA") or pooch.os_cache("sklearn-pigp")
        file = Path(home).expanduser() / self.name
        url = f"{_HOST}/{self.repository}/{self.commit}/{self.path}"
        remedy = f"Download {url} and save it, unchanged, as {file}."
        if file.is_file():
            # Checked here: pooch would overwrite a file that differs, and it may be the user's.
            if hashlib.sha256(file.read_bytes()).hexdigest() != self.sha256:
                raise OSError(
                    f"{file} is not the published file: its SHA-256 differs, as after an edit or a "
                    f"change of line endings. Move it away, or replace it. {remedy}"
                )
            return file
        if not download_if_missing:
            raise OSError(f"{file.name} is missing, and download_if_missing is False. {remedy}")
        try:
            self._download(url, file)
        except (OSError, ValueError) as error:
            raise OSError(f"Could not fetch {file.name} ({error}). {remedy}") from error
        return file

    def _download(self, url: str, file: Path) -> None:
        import pooch

        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
            registry, urls = {self.name: f"sha256:{self.sha256}"}, {self.name: url}
            fetched = pooch.Pooch(scratch, "", registry, urls, _RETRIES).fetch(self.name)
            # pooch's file is its owner's alone. A copy has the permissions of any new file.
            os.replace(shutil.copyfile(fetched, f"{fetched}.copy"), file)

    def credited(self, table: pd.DataFrame) -> pd.DataFrame:
        source = f"https://github.com/{self.repository}/blob/{self.commit}/{self.path}"
        table.attrs.update(credit=self.credit, source=source)
        return table


_PATIENT = _Source(
    "Real_data.rds",
    "MiSpitieris/BC-with-PI-priors",
    "4c1f4ddb2e422ac146eedda22bc5e1c51ef91e8d",
    "Data/Real_data.rds",
    "c367dc4d08f306984bf5cb89694c09bf77de83b504ad23a0d36d88c4c4784047",
    "Michail Spitieris, MiSpitieris/BC-with-PI-priors (MIT licence)",
)
_TCLAB = _Source(
    "tclab_sine_test_5min_period.csv",
    "dowlinglab/pyomo-doe",
    "4feb3bd041cf144b9c82bc3c123d568378ee4e8d",
    "data/tclab_sine_test_5min_period.csv",
    "12abe51379ee107ee593986e1923aa849939aa2254412c551886708c26aa7f6d",
    "Alexander Dowling, dowlinglab/pyomo-doe (BSD 3-Clause licence)",
)
_ANGSTROM_BAR = _Source(
    "angstrom_bar.csv",
    "Richlyannointed/Angstrom-Bar",
    "c4e6051089f424f075a3483a1e8af5d9ce03362b",
    "abar/data.csv",
    "b71708d992f33487f10928fbd019d41f542b2598d3fe83a43b7235f3dcbe0a14",
    "Nathan Ngqwebo, Richlyannointed/Angstrom-Bar (MIT licence)",
)


def fetch_patient(data_home: Folder = None, *, download_if_missing: bool = True) -> pd.DataFrame:
    """Load three heartbeats of the paper's patient, published by Michail Spitieris.

    Parameters
    ----------
    data_home : path, optional
        A folder that holds the file, or in which to cache it. The default is the environment
        variable `SKLEARN_PIGP_DATA`, or else your cache folder.
    download_if_missing : bool
        If False, a missing file is an error.

    Returns
    -------
    DataFrame
        The long layout: `t` (s), `output` and `y`, which is pressure `P` in mmHg or inflow `Q` in
        ml/s. `attrs` holds the `credit` and `source`.
    """
    import rdata

    file = _PATIENT.fetch(data_home, download_if_missing)
    with warnings.catch_warnings():
        # rdata remarks on R classes that it leaves as they are.
        warnings.filterwarnings("ignore", module="rdata")
        data = rdata.read_rds(file)
    parts = [
        pd.DataFrame({"t": np.ravel(data[t]), "output": output, "y": np.ravel(data[y])})
        for output, t, y in (("P", "tP", "yP_original"), ("Q", "tI", "yI_original"))
    ]
    return _PATIENT.credited(pd.concat(parts, ignore_index=True))


def fetch_tclab(data_home: Folder = None, *, download_if_missing: bool = True) -> pd.DataFrame:
    """Load a lab heater's response to a sine wave of power, published by Alexander Dowling.

    The heater starts at rest at 22.2 °C. The arguments are those of `fetch_patient`.

    Returns
    -------
    DataFrame
        The wide layout, with the source's names: `Time` (s), temperatures `T1` and `T2` (°C), and
        heater powers `Q1` and `Q2` (%). `attrs` holds the `credit` and `source`.
    """
    return _TCLAB.credited(pd.read_csv(_TCLAB.fetch(data_home, download_if_missing), dtype=float))


def fetch_angstrom_bar(
    data_home: Folder = None, *, download_if_missing: bool = True
) -> pd.DataFrame:
    """Load temperatures along a bar heated with a period of 800 s, published by Nathan Ngqwebo.

    The room is at about 22.2 °C. The arguments are those of `fetch_patient`.

    Returns
    -------
    DataFrame
        A row per reading: `t` (s), `x` (m), `sensor` ("Q" at 0, "P" at 0.06), `temperature` (°C)
        and `heater` (1 when on). `attrs` holds the `credit` and `source`.
    """
    file = _ANGSTROM_BAR.fetch(data_home, download_if_missing)
    wide = pd.read_csv(file, encoding="latin-1", skiprows=4, names=["t", "heater", "P", "Q"])
    parts = [
        wide.assign(x=x, sensor=sensor, temperature=wide[sensor])
        for sensor, x in (("Q", 0.0), ("P", 0.06))
    ]
    table = pd.concat(parts, ignore_index=True).astype({"t": float})
    return _ANGSTROM_BAR.credited(table[["t", "x", "sensor", "temperature", "heater"]])

"""Write ten minutes from three vibration sensors into recordings/, beside this script.

Three vehicles pass, and each sensor has a fault that real ones have.
"""

from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

SECONDS = 600
VEHICLES = [(340.0, 6.0), (425.0, 1.0), (520.0, 20.0)]  # when each arrives, and for how long
FOLDER = Path(__file__).parent / "recordings"


def ground(rng: np.random.Generator, rate: int, delay: float) -> tuple[np.ndarray, np.ndarray]:
    """Times and samples: noise, with a 15 to 35 Hz rumble while a vehicle passes."""
    times = np.arange(SECONDS * rate) / rate
    band = signal.butter(4, (15, 35), "bandpass", output="sos", fs=rate)
    rumble = 2 * signal.sosfilt(band, rng.standard_normal(len(times)))
    passing = sum((times >= at + delay) & (times < at + delay + span) for at, span in VEHICLES)
    return times, rng.standard_normal(len(times)) + passing * rumble


def main() -> None:
    rng = np.random.default_rng(0)
    FOLDER.mkdir(exist_ok=True)

    # A sound card that picks up mains hum.
    times, samples = ground(rng, 1_000, delay=0.0)
    hum = 3 * np.sin(2 * np.pi * 100 * times)
    soundfile.write(FOLDER / "gate.wav", (samples + hum) / 20, 1_000, "PCM_16")

    # A logger with a large offset, which loses half a minute.
    times, samples = ground(rng, 100, delay=0.2)
    table = np.column_stack((times, 2_048 + 12 * samples))[(times < 450) | (times >= 480)]
    np.savetxt(FOLDER / "yard.csv", table, "%.2f", ",", header="time_s,value", comments="")

    # A bare array, from an amplifier whose gain creeps up by 6 dB.
    times, samples = ground(rng, 250, delay=0.4)
    np.save(FOLDER / "shed.npy", (samples * 2 ** (times / SECONDS)).astype(np.float32))

    print(f"Wrote gate.wav, yard.csv and shed.npy to {FOLDER}")


if __name__ == "__main__":
    main()

"""LMPT and LMPTRS on a real recording, with and without an injected attack."""

import argparse

import jax
import numpy as np

import jaxdet as jd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", help="basement_listenx_out_1.txt from github.com/npatwari/rti")
    readings = np.loadtxt(parser.parse_args().recording)[:, :720]
    readings[readings == 127] = np.nan
    baseline = np.ma.masked_invalid(readings[:50])
    usable = baseline.std(0).filled(0) > 0
    readings = ((readings - baseline.mean(0)) / baseline.std(0, ddof=1)).filled(np.nan)[:, usable]
    for attack in (None, jd.FlipAttack(0.3, 0.5)):
        for detector, references in ((jd.LMPT(0.01), 0), (jd.LMPTRS(0.01), 160)):
            network = jd.Network(
                [-1.452, 1.1855, 2.0249], int(usable.sum()), n_reference=references
            )
            reports = jd.corrupt(jax.random.key(0), network, attack, jd.quantize(network, readings))
            alarms = np.asarray(jd.detect(detector, network, reports).detected)
            print(
                f"{'attack' if attack else 'honest'} {type(detector).__name__:6}",
                f"empty room: {alarms[50:68].sum()} of 18, walk: {alarms[90:590].mean():.1%}",
            )


if __name__ == "__main__":
    main()

from pathlib import Path

ROOT = Path(__file__).parents[2]
CONTRACTS = ROOT / "contracts"
HOTEL = CONTRACTS / "hotel.yaml"
SHARED = ROOT.parent / "shared"

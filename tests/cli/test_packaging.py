import shutil
import subprocess
import sys
import zipfile

from tests.support import ROOT


def test_the_wheel_holds_everything_and_runs_the_demo_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "monitor", source / "monitor", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    expected = {str(path.relative_to(source)) for path in (source / "monitor").rglob("*") if path.is_file()}
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("monitor/")} == expected
        wheel.extractall(tmp_path / "site")
    demo = subprocess.run(
        [sys.executable, "-m", "monitor", "demo", "--once"], cwd=tmp_path / "site", capture_output=True
    )
    assert demo.returncode == 0 and b"blame: provider" in demo.stdout

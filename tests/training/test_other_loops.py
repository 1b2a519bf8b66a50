import subprocess
import sys
from pathlib import Path


def test_our_models_train_under_ddp_fsdp_and_lightning_on_two_processes(tmp_path):
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    program = Path(__file__).with_name("other_loops.py")
    subprocess.run(
        [*launch, "--local-addr=127.0.0.1", program], cwd=tmp_path, check=True, timeout=300
    )

"""Arguments in, a result out: `minimize`, `maximize`, `Optimizer` and `Result`."""

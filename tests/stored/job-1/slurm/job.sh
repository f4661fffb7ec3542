#!/bin/bash
#SBATCH --job-name=queued
#SBATCH --time=3:00:00
#SBATCH --array=0-1
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=1G
#SBATCH --output=%A_%a.log
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --job-name=mine
#SBATCH --clusters=x

# Slurm sends USR1 to this shell before the time limit, and TERM when the job is cancelled.
driver= warned= cancelled=
trap 'warned=1; [[ -n $driver ]] && kill -USR1 "$driver"' USR1
trap 'cancelled=1; [[ -n $driver ]] && kill -TERM "$driver"' TERM
trap 'echo $? >>"$records/${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}.exit"' EXIT
records=$PWD

export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=1
status=75
for attempt in {1..4}; do
    [[ -n $warned$cancelled ]] && break
    /venv/bin/python -P -m rl_platform.sweeps /tmp/queued &
    driver=$!
    # A trapped signal ends `wait` early.
    while kill -0 "$driver" 2>/dev/null; do wait "$driver"; done
    wait "$driver"
    status=$? driver=
    ((status > 128)) || break
    echo "The driver was ended by signal $((status - 128))."
done

[[ -n $warned ]] && ((status > 128)) && status=75
if [[ -n $cancelled ]]; then
    status=76
elif ((status == 76)); then
    scancel "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
elif ((status == 75)); then
    if ((${SLURM_RESTART_COUNT:-0} < 50)); then
        echo "Going back into the queue."
        scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" && trap - EXIT && exit 0
    fi
    echo "Not requeued. Submit it again to go on."
fi
exit "$status"

#!/usr/bin/env bash
# Install the last commit outside the checkout, in each way that users do, and fit the example each time.
# Arguments go to `torchsv fit`. The environment and the runs stay in a temporary folder, which is named at the end.
set -euo pipefail
source=$(cd "$(dirname "$0")/.." && pwd)
cd "$(mktemp -d)"
export XDG_CACHE_HOME=$PWD/cache
arguments=("$@")

install() { env/bin/pip install --quiet --constraint "$source/constraints.txt" "$@"; }
example() {
    local run=$1
    shift
    echo "== $run"
    "$@" env/bin/torchsv fit --example --out "$run" "${arguments[@]}" 2>&1 | tee "$run.log" | tail -n 4
    "$@" env/bin/torchsv report "$run"
    grep -q "<img" "$run/report.html"
}

"${PYTHON:-python3}" -m venv env
env/bin/pip wheel --quiet --no-deps --wheel-dir wheels "git+file://$source"
install wheels/*.whl
package=$(env/bin/python -c "import torchsv; print(torchsv.__path__[0])")

# First, while no kernel is cached in the package. Root writes anywhere, unless it gives that right up.
unprivileged=()
[ "$(id -u)" != 0 ] || unprivileged=(setpriv --bounding-set=-dac_override --inh-caps=-dac_override)
chmod -R a-w "$package"
example read-only "${unprivileged[@]}"
[ -z "$(find "$package" -name '*.nbi')" ]
chmod -R u+w "$package"
example wheel

env/bin/pip uninstall --quiet --yes torchsv
install "git+file://$source"
example git-url

env/bin/pip uninstall --quiet --yes numba
example no-numba
grep "Numba cannot be imported" no-numba.log
echo "All four work. Their runs are in $PWD."

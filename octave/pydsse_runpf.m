function [success, V, Sf, St] = pydsse_runpf(mpc)
%PYDSSE_RUNPF  Solves a power flow with RUNPF and returns plain matrices.
%   [SUCCESS, V, SF, ST] = PYDSSE_RUNPF(MPC)
%
%   SUCCESS is that of RUNPF with its default options. A solution is then
%   refined to PYDSSE_TOLERANCE. V has the complex voltage of each row of
%   MPC.bus; SF and ST have the power in MVA that enters each end of each row
%   of MPC.branch.
%
%   See also RUNPF, PYDSSE_TOLERANCE.

define_constants;
mpopt = mpoption('verbose', 0, 'out.all', 0);
[results, success] = runpf(mpc, mpopt);
if success
    mpc.bus(:, [VM VA]) = results.bus(:, [VM VA]);
    results = runpf(mpc, mpoption(mpopt, 'pf.tol', pydsse_tolerance(mpc)));
end
success = double(success);
V = results.bus(:, VM) .* exp(1j * pi / 180 * results.bus(:, VA));
Sf = results.branch(:, PF) + 1j * results.branch(:, QF);
St = results.branch(:, PT) + 1j * results.branch(:, QT);

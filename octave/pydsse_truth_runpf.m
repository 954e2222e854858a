function V = pydsse_truth_runpf(mpc, Sd, scale)
%PYDSSE_TRUTH_RUNPF  Solves the power flow of many ticks, with one RUNPF for each.
%   V = PYDSSE_TRUTH_RUNPF(MPC, SD, SCALE)
%
%   Arguments and result are those of PYDSSE_TRUTH_STACKED.
%
%   See also RUNPF, PYDSSE_TRUTH_STACKED.

define_constants;
mpopt = mpoption('verbose', 0, 'out.all', 0, 'pf.tol', pydsse_tolerance(mpc));
live = mpc.bus(:, BUS_TYPE) ~= NONE;
[~, at] = ismember(mpc.gen(:, GEN_BUS), mpc.bus(live, BUS_I));
setpoint = mpc.gen(:, VG);
V = NaN(size(Sd));
for tick = 1:columns(Sd)
    mpc.bus(live, [PD QD]) = [real(Sd(:, tick)), imag(Sd(:, tick))] * mpc.baseMVA;
    mpc.gen(at > 0, VG) = setpoint(at > 0) .* scale(at(at > 0), tick);
    [results, success] = runpf(mpc, mpopt);
    if success
        V(:, tick) = results.bus(live, VM) .* exp(1j * pi / 180 * results.bus(live, VA));
    end
end

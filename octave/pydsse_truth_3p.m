function V = pydsse_truth_3p(mpc, Sbus, scale)
%PYDSSE_TRUTH_3P  Solves the power flow of many ticks of a three-phase case.
%   V = PYDSSE_TRUTH_3P(MPC, SBUS, SCALE)
%
%   RUN_PF builds the admittance matrix and solves the case itself, once for
%   each case. NEWTONPF then solves the ticks on that matrix. SBUS holds the
%   injections in pu. It, SCALE and V have the rows of PYDSSE_RUN_PF_3P's V.
%
%   See also PYDSSE_RUN_PF_3P, PYDSSE_SOLVE_STACKED.
persistent known model V0;
if ~isequal(known, mpc)
    [~, V0, ~, model] = pydsse_run_pf_3p(mpc);
    known = mpc;
end
V = pydsse_solve_stacked(model, V0, Sbus, scale);

function tol = pydsse_tolerance(mpc)
%PYDSSE_TOLERANCE  The tightest power mismatch that rounding allows for a case.
%   TOL = PYDSSE_TOLERANCE(MPC)
%
%   MATPOWER's default of 1e-8 pu leaves voltages on a weak low-voltage line
%   too rough to compare at 1e-7 pu. TOL is never looser than that default.

[~, ~, BR_R, BR_X, ~, ~, ~, ~, ~, ~, BR_STATUS] = idx_brch;
closed = mpc.branch(:, BR_STATUS) ~= 0;
largest_y = 1 / min(hypot(mpc.branch(closed, BR_R), mpc.branch(closed, BR_X)));
tol = min(1e-8, max(1e-11, 50 * eps * largest_y));

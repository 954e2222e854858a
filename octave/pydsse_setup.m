function [octave_version, matpower_version] = pydsse_setup(matpower_dir, work_dir)
%PYDSSE_SETUP  Prepares a new Octave session for pydsse.
%   [OCTAVE_VERSION, MATPOWER_VERSION] = PYDSSE_SETUP(MATPOWER_DIR, WORK_DIR)
%
%   Puts the MATPOWER in MATPOWER_DIR on the path and moves to the empty folder
%   WORK_DIR, so that no file of the user's shadows a MATPOWER function.

crash_dumps_octave_core(false);
warning('off', 'all');
cd(work_dir);
for part = {'lib', 'data', 'mips/lib', 'mp-opt-model/lib', 'mptest/lib'}
    addpath(fullfile(matpower_dir, part{1}));
end
octave_version = version();
matpower_version = mpver();

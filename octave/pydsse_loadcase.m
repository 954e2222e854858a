function varargout = pydsse_loadcase(file, folder, wanted)
%PYDSSE_LOADCASE  Loads a case file and returns plain matrices.
%   [MATRIX, ..., FIELDS] = PYDSSE_LOADCASE(FILE, FOLDER, WANTED)
%
%   Runs FILE, which lies in the current folder, from within FOLDER, so that it
%   finds the files that lie there.
%   There is a MATRIX for each name in WANTED, which is empty if the case lacks
%   it. FIELDS names the case's non-empty fields. Both are separated by spaces.
%
%   See also LOADCASE.

home = pwd();
if ~endsWith(file, '.m')
    file = fullfile(home, file);
end
addpath(home);
cd(folder);
unwind_protect
    mpc = loadcase(file);
unwind_protect_cleanup
    cd(home);
end_unwind_protect
wanted = strsplit(wanted);
varargout = cell(1, numel(wanted));
for k = find(isfield(mpc, wanted))
    varargout{k} = full(mpc.(wanted{k}));
end
names = fieldnames(mpc);
varargout{end + 1} = strjoin(names(~structfun(@isempty, mpc))', ' ');

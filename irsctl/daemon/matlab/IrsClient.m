classdef IrsClient < handle
    % IrsClient  Steers and measures a surface through the daemon, irsctl serve.
    %
    %   irs = IrsClient('http://127.0.0.1:8417');      % or IrsClient(url, token)
    %   beam = irs.steer('to_azel', [30 0], 'source_azel', [-20 0]);
    %   irs.apply(beam.states);                        % rows by columns, as seen from the front
    %   states = irs.read();
    %
    %   measure = @() my_power_in_dbm();               % or complex S21
    %   steps = irs.sweep(measure, 'to_azel', -60:5:60);
    %   found = irs.find(measure, 'budget', 32);
    %   best = irs.optimize(measure);
    %   beam = irs.align(measure, 'to_azel', [30 0]);
    %   done = irs.calibrate(measure, 'to_point', [1 0.5 2]);
    %   irs.download('calibration.csv', 'cal.csv');    % a file of the last job
    %   irs.useCalibration();
    %
    %   The names are the keywords of irsctl's Python calls. A measure of [] uses the daemon's own
    %   instrument. Numbers that the daemon returns, such as a step's index, count from 0.
    %   Errors have the identifiers irsctl:input, irsctl:busy, irsctl:access and irsctl:device.
    %   Warnings have the identifier irsctl:warning.
    %
    %   It needs MATLAB R2017a or later and no toolbox, or Octave 7 or later and curl. It is tested
    %   in Octave. MATLAB itself was not run.

    properties
        timeout_s = 660   % for one request. A calibration's last reading waits for the whole fit.
    end

    properties (SetAccess = private)
        url
        shape     % [rows columns]
        lastJob   % the id of the last job that this client started
    end

    properties (Access = private)
        token
        source    % the daemon's default source, as a struct with one field or none
    end

    methods
        function self = IrsClient(url, token)
            if nargin < 1, url = 'http://127.0.0.1:8417'; end
            if nargin < 2, token = getenv('IRSCTL_TOKEN'); end
            self.url = regexprep(char(url), '/+$', '');
            self.token = strtrim(char(token));
            described = self.request('surface');
            self.shape = [described.surface.rows, described.surface.columns];
            self.source = struct();
            if isfield(described, 'source'), self.source = described.source; end
        end

        function beam = steer(self, varargin)
            % Latch the best states for a beam. Several targets are the rows of a matrix.
            % 'channels' is rows x columns, receivers x rows x columns, or a struct with the two
            % legs to_elements and from_elements.
            keys = withChannels(keywords(varargin));
            if ~any(isfield(keys, {'source', 'source_azel', 'source_point', 'incident', 'channels'}))
                for name = fieldnames(self.source)', keys.(name{1}) = self.source.(name{1}); end
            end
            beam = self.command('steer', keys);
        end

        function answer = apply(self, states)
            % Latch a matrix of states, with rows and columns as seen from the front; or their hex.
            answer = self.command('apply', struct('states', {self.asRows(states)}));
        end

        function states = read(self)
            % Ask the tiles which states they hold.
            answer = self.command('read', struct());
            states = answer.states;
            if isempty(states)
                error('irsctl:device', 'The tiles cannot tell which states they hold.');
            end
        end

        function level_db = measure(self)
            % One reading of the daemon's own instrument.
            answer = self.command('measure', struct());
            level_db = answer.level_db;
        end

        function steps = sweep(self, measure, varargin)
            % Step through 'steps', 'to_azel', 'to_point' or 'random', and return a struct array.
            % A vector lists thetas or azimuths, and a matrix has one entry in each row.
            % 'patterns' takes states, as a cell array of matrices or as rows x columns x N.
            keys = keywords(varargin);
            if isfield(keys, 'patterns')
                if isnumeric(keys.patterns) || islogical(keys.patterns)
                    keys.patterns = num2cell(keys.patterns, [1 2]);
                end
                keys.patterns = cellfun(@(one) self.asRows(one), keys.patterns, ...
                    'UniformOutput', false);
            end
            for name = {'steps', 'directions', 'to_azel', 'to_point'}
                if isfield(keys, name{1}) && isnumeric(keys.(name{1}))
                    given = keys.(name{1});
                    if isvector(given) && ~strcmp(name{1}, 'to_point'), given = given(:); end
                    keys.(name{1}) = num2cell(given, 2);
                end
            end
            result = self.runJob('sweep', measure, keys);
            steps = withComplexReadings(result.steps);
        end

        function found = find(self, measure, varargin)
            % Find a receiver in sight, and latch its beam.
            found = self.runJob('find', measure, keywords(varargin));
        end

        function best = optimize(self, measure, varargin)
            % Latch the best states for a real link.
            best = self.runJob('optimize', measure, keywords(varargin));
        end

        function beam = align(self, measure, varargin)
            % Steer, and set the beam's phase from up to 8 readings.
            beam = self.runJob('steer', measure, withChannels(keywords(varargin)));
        end

        function done = calibrate(self, measure, varargin)
            % Calibrate every element. The daemon uses the result only after useCalibration.
            done = self.runJob('calibrate', measure, keywords(varargin));
        end

        function done = resume(self, measure, id)
            % Go on with a calibration that an error, Ctrl-C or a restart has stopped.
            if nargin > 2, self.lastJob = char(id); end
            job = self.request(self.jobPath(''));
            if any(strcmp(job.status, {'failed', 'cancelled'}))
                job = self.request(self.jobPath('/resume'), struct());
            end
            done = self.follow(job, measure);
        end

        function useCalibration(self, id)
            % Make the daemon steer with the calibration of the last job, or of the job id.
            if nargin > 1, self.lastJob = char(id); end
            self.command(self.jobPath('/use'), struct());
        end

        function download(self, name, target)
            % Save a file of the last job: log.csv, log.csv.json, calibration.csv or its run.
            if nargin < 3, target = name; end
            content = self.exchange(self.jobPath(['/files/' char(name)]), '');
            [file, reason] = fopen(target, 'w');
            if file < 0, error('irsctl:input', 'Cannot write %s: %s.', target, reason); end
            closing = onCleanup(@() fclose(file));
            fwrite(file, content);
        end

        function answer = request(self, path, body)
            % Any route under /v1/: a GET, or with a struct as the body, a POST.
            json = '';
            if nargin > 2, json = toJson(body); end
            answer = jsondecode(toText(self.exchange(path, json)));
        end
    end

    methods (Access = private)
        function answer = command(self, path, body)
            answer = self.request(path, body);
            passOnWarnings(answer, {});
        end

        function result = runJob(self, kind, measure, keys)
            keys.kind = kind;
            if isa(measure, 'function_handle')
                keys.readings = 'client';
            elseif ~isempty(measure)
                error('irsctl:input', ['The first argument is the measurement. Give a function ' ...
                    'handle, or [] for the daemon''s own instrument.']);
            end
            job = self.request('jobs', keys);
            self.lastJob = job.id;
            result = self.follow(job, measure);
        end

        function result = follow(self, job, measure)
            % An error in measure, or Ctrl-C, cancels the job and so frees the tiles.
            path = ['jobs/' job.id];
            cancelling = onCleanup(@() cancelQuietly(self, path));
            shown = passOnWarnings(job, {});
            isComplex = false;   % MATLAB drops an imaginary part that is zero
            while any(strcmp(job.status, {'running', 'waiting'}))
                if strcmp(job.status, 'waiting')
                    value = measure();
                    isComplex = isComplex || ~isreal(value);
                    reading = struct('step', job.step, 'value', {checkedReading(value, isComplex)});
                    job = self.request([path '/reading'], reading);
                else
                    pause(0.2);
                    job = self.request(path);
                end
                shown = passOnWarnings(job, shown);
            end
            if strcmp(job.status, 'failed')
                error('irsctl:device', '%s', job.error);
            elseif strcmp(job.status, 'cancelled')
                error('irsctl:busy', 'Job %s was cancelled by another client.', job.id);
            end
            result = job.result;
        end

        function path = jobPath(self, ending)
            if isempty(self.lastJob)
                error('irsctl:input', 'This client has started no job yet. Give the job''s id.');
            end
            path = ['jobs/' self.lastJob ending];
        end

        function rows = asRows(self, states)
            % A matrix as a list of its rows, so that no order of flattening can be mistaken.
            rows = states;
            if isnumeric(states) || islogical(states)
                if ~isequal(size(states), self.shape)
                    error('irsctl:input', ['The states are %s, but the surface has %d rows and ' ...
                        '%d columns. Give a matrix of that size, and not states(:).'], ...
                        mat2str(size(states)), self.shape(1), self.shape(2));
                end
                rows = cellfun(@num2cell, num2cell(double(states), 2), 'UniformOutput', false);
            end
        end

        function content = exchange(self, path, json)
            % The bytes of the answer. Any status but 200 becomes an error.
            address = [self.url '/v1/' path];
            headers = {'Content-Type', 'application/json'};
            if ~isempty(self.token), headers(2, :) = {'Authorization', ['Bearer ' self.token]}; end
            try
                if isOctave()
                    [status, content] = sendWithCurl(address, headers, json, self.timeout_s);
                else
                    [status, content] = sendWithMatlab(address, headers, json, self.timeout_s);
                end
            catch fault
                error('irsctl:device', ['%s gave no answer (%s), so the states are unknown. ' ...
                    'Check that irsctl serve is running there.'], self.url, strtrim(fault.message));
            end
            if status ~= 200, raiseError(status, content, self.url); end
        end
    end
end

function keys = keywords(given)
    % Name-value pairs as a struct.
    keys = struct();
    for k = 1:2:numel(given)
        if k == numel(given) || ~(ischar(given{k}) || isa(given{k}, 'string'))
            error('irsctl:input', 'Give names and values in pairs, as in ''to'', [30 0].');
        end
        keys.(char(given{k})) = given{k + 1};
    end
end

function value = checkedReading(value, isComplex)
    if ~isnumeric(value) || isempty(value) || ~all(isfinite(value(:)))
        error('irsctl:input', 'The measurement must return finite numbers: dB, or complex S21.');
    end
    if isComplex
        value = struct('re', num2cell(real(value(:))), 'im', num2cell(imag(value(:))));
    end
    value = value(:);
end

function steps = withComplexReadings(steps)
    for k = 1:numel(steps)
        parts = steps(k).reading;
        if isstruct(parts), steps(k).reading = complex([parts.re]', [parts.im]'); end
    end
end

function shown = passOnWarnings(answer, shown)
    % Raise each of the answer's warnings that is not among those already shown.
    if ~isfield(answer, 'warnings'), return; end
    for k = 1:numel(answer.warnings)
        if ~any(strcmp(answer.warnings{k}, shown))
            shown{end + 1} = answer.warnings{k}; %#ok<AGROW>
            warning('irsctl:warning', '%s', answer.warnings{k});
        end
    end
end

function cancelQuietly(client, path)
    % Cancelling a job that has ended changes nothing.
    try
        client.request([path '/cancel'], struct());
    catch
        % The daemon is gone, or ends the job itself when its readings stop.
    end
end

function raiseError(status, content, url)
    try
        answer = jsondecode(toText(content));
        message = answer.error;
    catch
        message = sprintf('%s answered with status %d. Is it an irsctl daemon?', url, status);
    end
    identifier = 'irsctl:input';
    if status == 401 || status == 403, identifier = 'irsctl:access'; end
    if status == 409 || status == 429, identifier = 'irsctl:busy'; end
    if status >= 500, identifier = 'irsctl:device'; end
    error(identifier, '%s', message);
end

function keys = withChannels(keys)
    % JSON has no complex numbers, so each array goes as its real and its imaginary part.
    if isfield(keys, 'direct'), keys.direct = parts(keys.direct); end
    if ~isfield(keys, 'channels'), return; end
    if isstruct(keys.channels)
        for leg = fieldnames(keys.channels)'
            keys.channels.(leg{1}) = parts(keys.channels.(leg{1}));
        end
    else
        keys.channels = parts(keys.channels);
    end
end

function both = parts(values)
    if ~isnumeric(values) || ndims(values) > 3
        error('irsctl:input', ['Give channels and direct as numeric arrays, or two legs as a ' ...
            'struct with to_elements and from_elements. Load any file first.']);
    end
    both = struct('re', {nested(real(values))}, 'im', {nested(imag(values))});
end

function lists = nested(values)
    % Lists within lists, with the first axis outermost. Axes of length 1 are kept.
    if ismatrix(values)
        lists = cellfun(@num2cell, num2cell(double(values), 2), 'UniformOutput', false);
    else
        lists = cellfun(@(one) nested(permute(one, [2 3 1])), num2cell(values, [2 3]), ...
            'UniformOutput', false);
    end
end

function json = toJson(value)
    % Octave's jsonencode would round a small reading, such as one in watts, to zero.
    if ischar(value) || isa(value, 'string')
        json = jsonencode(value);
    elseif isstruct(value) && isscalar(value)
        pair = @(name) [jsonencode(name) ':' toJson(value.(name))];
        json = ['{' strjoin(cellfun(pair, fieldnames(value)', 'UniformOutput', false), ',') '}'];
    elseif iscell(value)
        json = ['[' strjoin(cellfun(@toJson, value(:)', 'UniformOutput', false), ',') ']'];
    elseif isempty(value)
        json = 'null';
    elseif isvector(value) && ~isscalar(value)
        json = toJson(num2cell(value));
    elseif ismatrix(value) && ~isscalar(value)
        json = toJson(num2cell(value, 2));
    elseif islogical(value) && isscalar(value)
        json = jsonencode(value);
    elseif isnumeric(value) && isscalar(value) && isreal(value) && isfinite(value)
        json = sprintf('%.17g', value);
    else
        error('irsctl:input', 'Give finite real numbers, text, or vectors and matrices of numbers.');
    end
end

function text = toText(content)
    text = native2unicode(content(:)', 'UTF-8');
end

function answer = isOctave()
    answer = exist('OCTAVE_VERSION', 'builtin') ~= 0;
end

function [status, content] = sendWithMatlab(address, headers, json, timeout_s)
    % Unlike webwrite, matlab.net.http returns the body of an error, which has its message.
    message = matlab.net.http.RequestMessage('GET');
    for k = 1:size(headers, 1)
        message = message.addFields(headers{k, 1}, headers{k, 2});
    end
    if ~isempty(json)
        body = matlab.net.http.MessageBody();
        body.Payload = unicode2native(json, 'UTF-8');
        message.Method = 'POST';
        message.Body = body;
    end
    % Before R2019b, MATLAB has only the timeout for connecting, and waits for the answer for ever.
    options = matlab.net.http.HTTPOptions('ConnectTimeout', timeout_s, 'ConvertResponse', false, ...
        'SavePayload', true, 'UseProxy', false, 'Authenticate', false);
    if isprop(options, 'ResponseTimeout'), options.ResponseTimeout = timeout_s; end
    response = message.send(address, options);
    status = double(response.StatusCode);
    content = response.Body.Payload;
end

function [status, content] = sendWithCurl(address, headers, json, timeout_s)
    % Octave's webwrite cannot send JSON. Curl gets its arguments directly and the rest on its
    % input, so no shell sees them, and the token does not show in the list of processes.
    quoted = @(text) ['"' regexprep(regexprep(text, '[\r\n]', ''), '(["\\])', '\\$1') '"'];
    settings = {['url = ' quoted(address)]};
    for k = 1:size(headers, 1)
        settings{end + 1} = ['header = ' quoted([headers{k, 1} ': ' headers{k, 2}])]; %#ok<AGROW>
    end
    answerFile = tempname();
    bodyFile = tempname();
    removing = onCleanup(@() cellfun(@removeFile, {answerFile, bodyFile}));
    if ~isempty(json)
        file = fopen(bodyFile, 'w');
        fwrite(file, json);
        fclose(file);
        settings{end + 1} = ['data-binary = ' quoted(['@' bodyFile])];
    end
    [input, output, process] = popen2('curl', {'-q', '--silent', '--globoff', '--noproxy', '*', ...
        '--max-time', sprintf('%g', timeout_s), '--output', answerFile, ...
        '--write-out', '%{http_code} %{exitcode}', '--config', '-'}, true);
    fputs(input, strjoin(settings, char(10)));
    fclose(input);
    codes = sscanf(fread(output, Inf, 'char=>char')', '%d');
    fclose(output);
    waitpid(process);
    if isempty(codes)
        error('curl could not be run');
    elseif codes(1) == 0 || (numel(codes) > 1 && codes(2) ~= 0)
        error('curl ended with code %d', codes(end));
    end
    status = codes(1);
    file = fopen(answerFile, 'r');
    content = fread(file, Inf, 'uint8=>uint8');
    fclose(file);
end

function removeFile(name)
    if exist(name, 'file'), delete(name); end
end

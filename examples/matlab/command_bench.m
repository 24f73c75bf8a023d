function command_bench(host, port)
% COMMAND_BENCH  Have `aosense host` close its loop on 40 nm of astigmatism, and then stop it.
%
%   command_bench('127.0.0.1', 5556)

link = aosense_connect(host, port);
ask = @(fields) aosense_request(link, fields, struct());

if ~getfield(ask(struct('op', 'state')), 'state', 'calibrated')
    ask(struct('op', 'calibrate', 'quick', true));
end
% A field's name cannot be a number, so the modes are a Map.
ask(struct('op', 'set_control', 'control', struct('target_nm', containers.Map({'5'}, {40}))));
ask(struct('op', 'close_loop'));
for turn = 1:6  % The loop takes a step between any two commands.
    reply = ask(struct('op', 'measure'));
end
ask(struct('op', 'stop'));
fprintf('%s: Z5 is %.1f nm\n', reply.result.status, reply.result.zernike_nm.x5);
end

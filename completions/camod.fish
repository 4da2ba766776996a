# Print an optspec for argparse to handle cmd's options that are independent of any subcommand.
function __fish_camod_global_optspecs
    string join \n k/key= key-file= listen= filter-ruleset= max-size= socket-listen= ssl-listen= ssl-cert= ssl-key= quic allow-content-video allow-content-audio no-sniff max-size-redirect= fallback-image= default-max-age= allow-network= deny-network= nat64-prefix= allow-credential-urls timeout= max-redirects= user-agent= sites= xfwd4 no-bk path-prefix= H/header= server-name= expose-server-version readtimeout= idletimeout= write-timeout= transfer-timeout= max-requests= max-connections= no-fk cache-size= cache-max-object= cache-stale= cache-min-ttl= robot-restrict= robot-exception= robot-rules= robot-ban= robot-db= robot-challenge robot-challenge-delay= trusted-proxy= metrics metrics-listen= no-debug-vars access-log explain-errors v/verbose no-log-ts log-json memory= reload-interval= list-refresh= list-dir= shutdown-delay= shutdown-timeout= automaxprocs prof V/version h/help
end

function __fish_camod_needs_command
    # Figure out if the current invocation already has a command.
    set -l cmd (commandline -opc)
    set -e cmd[1]
    argparse -s (__fish_camod_global_optspecs) -- $cmd 2>/dev/null
    or return
    if set -q argv[1]
        # Also print the command, so this can be used to figure out what it is.
        echo $argv[1]
        return 1
    end
    return 0
end

function __fish_camod_using_subcommand
    set -l cmd (__fish_camod_needs_command)
    test -z "$cmd"
    and return 1
    contains -- $cmd[1] $argv
end

complete -c camod -n "__fish_camod_needs_command" -s k -l key -d 'The secret that URLs are signed with (also GOCAMO_HMAC)' -r
complete -c camod -n "__fish_camod_needs_command" -l key-file -d 'One key on each line, all of them accepted' -r -F
complete -c camod -n "__fish_camod_needs_command" -l listen -d 'Serve HTTP here: by default on 0.0.0.0:8080, or nowhere if empty' -r
complete -c camod -n "__fish_camod_needs_command" -l filter-ruleset -d 'Rules, or a block list\'s file or URL, as in camod-filtering(5); repeatable' -r -F
complete -c camod -n "__fish_camod_needs_command" -l max-size -d 'Refuse larger bodies: 20MiB, or a bare number of KiB' -r
complete -c camod -n "__fish_camod_needs_command" -l socket-listen -d 'Serve HTTP on this Unix socket' -r -F
complete -c camod -n "__fish_camod_needs_command" -l ssl-listen -d 'Serve HTTP/1.1 and HTTP/2 over TLS here' -r
complete -c camod -n "__fish_camod_needs_command" -l ssl-cert -d 'The certificate chain for --ssl-listen, as PEM' -r -F
complete -c camod -n "__fish_camod_needs_command" -l ssl-key -d 'The private key for --ssl-listen, as PEM' -r -F
complete -c camod -n "__fish_camod_needs_command" -l max-size-redirect -d 'Redirect here when a declared length is over --max-size' -r
complete -c camod -n "__fish_camod_needs_command" -l fallback-image -d 'Send this image, of up to 256 KiB, with each failure after a good signature' -r -F
complete -c camod -n "__fish_camod_needs_command" -l default-max-age -d 'The lifetime of a response that states none, for clients and the cache' -r
complete -c camod -n "__fish_camod_needs_command" -l allow-network -d 'Dial these although they are private, or this machine\'s own' -r
complete -c camod -n "__fish_camod_needs_command" -l deny-network -d 'Never dial these; wins over --allow-network' -r
complete -c camod -n "__fish_camod_needs_command" -l nat64-prefix -d 'Your NAT64 gateways\' prefixes, so that the IPv4 address inside is judged' -r
complete -c camod -n "__fish_camod_needs_command" -l timeout -d 'Limit on the wait for an origin\'s headers, each silence after them, and a wait for memory' -r
complete -c camod -n "__fish_camod_needs_command" -l max-redirects -d 'How many redirects to follow' -r
complete -c camod -n "__fish_camod_needs_command" -l user-agent -d 'What origins see: by default a Capek file\'s, or else camod' -r
complete -c camod -n "__fish_camod_needs_command" -l sites -d 'A TOML file of settings for single sites' -r -F
complete -c camod -n "__fish_camod_needs_command" -l path-prefix -d 'Serve signed paths under a prefix too, such as /camo, if the front does not strip it' -r
complete -c camod -n "__fish_camod_needs_command" -s H -l header -d 'Add \'Name: value\' to every response, or replace a default; repeatable' -r
complete -c camod -n "__fish_camod_needs_command" -l server-name -d 'The name in Server and Via, which marks a request loop: by default camod, in Via with the key\'s id' -r
complete -c camod -n "__fish_camod_needs_command" -l readtimeout -d 'Limit on receiving a request\'s headers' -r
complete -c camod -n "__fish_camod_needs_command" -l idletimeout -d 'Limit on the wait for a next request; 0 for --readtimeout' -r
complete -c camod -n "__fish_camod_needs_command" -l write-timeout -d 'Limit on the wait for a client that takes nothing' -r
complete -c camod -n "__fish_camod_needs_command" -l transfer-timeout -d 'Limit on a whole response' -r
complete -c camod -n "__fish_camod_needs_command" -l max-requests -d 'Respond with 503 while this many are being fetched' -r
complete -c camod -n "__fish_camod_needs_command" -l max-connections -d 'Limit on clients\' connections' -r
complete -c camod -n "__fish_camod_needs_command" -l cache-size -d 'The cache\'s part of --memory: by default half; 0 for no cache and no floor' -r
complete -c camod -n "__fish_camod_needs_command" -l cache-max-object -d 'Larger bodies stream past the cache, as do those over a quarter of it' -r
complete -c camod -n "__fish_camod_needs_command" -l cache-stale -d 'While its origin fails, serve a response this long past its expiry, unless it says otherwise' -r
complete -c camod -n "__fish_camod_needs_command" -l cache-min-ttl -d 'The floor: ask an origin for a URL once in this time; by default 1m, and 0 leaves lifetimes to origins' -r
complete -c camod -n "__fish_camod_needs_command" -l robot-restrict -d 'What robots may not have: globs over host/path, * for everything, video, audio' -r
complete -c camod -n "__fish_camod_needs_command" -l robot-exception -d 'Regular expressions for URLs that robots may have after all' -r -F
complete -c camod -n "__fish_camod_needs_command" -l robot-rules -d 'Rules for agents and addresses, or a robots.txt' -r -F
complete -c camod -n "__fish_camod_needs_command" -l robot-ban -d 'Refuse a public address this long once it fetches the trap in robots.txt' -r
complete -c camod -n "__fish_camod_needs_command" -l robot-db -d 'Keep bans, and a ledger of what robots do, in this SQLite file' -r -F
complete -c camod -n "__fish_camod_needs_command" -l robot-challenge-delay -d 'How long that test waits before it reloads' -r
complete -c camod -n "__fish_camod_needs_command" -l trusted-proxy -d 'Load balancers whose X-Forwarded-For names the client' -r
complete -c camod -n "__fish_camod_needs_command" -l metrics-listen -d 'Serve /metrics, /debug/vars and PURGE here, and nowhere else' -r
complete -c camod -n "__fish_camod_needs_command" -l memory -d 'The memory for everything: by default 95% of the cgroup\'s limit, or else a quarter of the machine\'s, up to 1GiB' -r
complete -c camod -n "__fish_camod_needs_command" -l reload-interval -d 'Look this often for changed files; 0 for SIGHUP only' -r
complete -c camod -n "__fish_camod_needs_command" -l list-refresh -d 'Download lists this often; 0 for SIGHUP only' -r
complete -c camod -n "__fish_camod_needs_command" -l list-dir -d 'Keep each list\'s last good copy here, and start from it' -r -F
complete -c camod -n "__fish_camod_needs_command" -l shutdown-delay -d 'After SIGTERM, keep serving for this long while /healthcheck gives 503' -r
complete -c camod -n "__fish_camod_needs_command" -l shutdown-timeout -d 'After that, wait this long for downloads to finish; 0 cuts them at once' -r
complete -c camod -n "__fish_camod_needs_command" -l quic -d 'Serve HTTP/3 too, on the UDP port of --ssl-listen'
complete -c camod -n "__fish_camod_needs_command" -l allow-content-video -d 'Serve video/* too'
complete -c camod -n "__fish_camod_needs_command" -l allow-content-audio -d 'Serve audio/* too'
complete -c camod -n "__fish_camod_needs_command" -l no-sniff -d 'Refuse a mislabelled file instead of recognising it by its first bytes'
complete -c camod -n "__fish_camod_needs_command" -l allow-credential-urls -d 'Accept user:password@ in URLs, and send it to that host as Basic auth'
complete -c camod -n "__fish_camod_needs_command" -l xfwd4 -l enable-xfwd4 -d 'Pass on X-Forwarded-For, or else a client\'s public address (also GOCAMO_XFWD_FOR)'
complete -c camod -n "__fish_camod_needs_command" -l no-bk -d 'No keep-alive to origins'
complete -c camod -n "__fish_camod_needs_command" -l expose-server-version -d 'Append the version to Server'
complete -c camod -n "__fish_camod_needs_command" -l no-fk -d 'No keep-alive to clients'
complete -c camod -n "__fish_camod_needs_command" -l robot-challenge -d 'Test a browser for JavaScript when it opens a restricted target outside a page'
complete -c camod -n "__fish_camod_needs_command" -l metrics -d 'Serve /metrics and /debug/vars'
complete -c camod -n "__fish_camod_needs_command" -l no-debug-vars -d 'Leave out /debug/vars'
complete -c camod -n "__fish_camod_needs_command" -l access-log -d 'Log each request, with its URL and the cause of a refusal'
complete -c camod -n "__fish_camod_needs_command" -l explain-errors -d 'Tell clients the cause of a refusal, in a Proxy-Status header'
complete -c camod -n "__fish_camod_needs_command" -s v -l verbose -d 'Log each step of each request'
complete -c camod -n "__fish_camod_needs_command" -l no-log-ts -d 'Leave the time out of log lines'
complete -c camod -n "__fish_camod_needs_command" -l log-json -d 'Write log lines as JSON'
complete -c camod -n "__fish_camod_needs_command" -l automaxprocs -d 'Accepted for go-camo\'s sake: the workers always follow the CPU quota'
complete -c camod -n "__fish_camod_needs_command" -l prof -d 'Accepted for go-camo\'s sake, with a warning: there is no built-in profiler'
complete -c camod -n "__fish_camod_needs_command" -s V -l version -d 'Print the version; twice, the licence too'
complete -c camod -n "__fish_camod_needs_command" -s h -l help -d 'Print help; -h keeps to one screen'
complete -c camod -n "__fish_camod_needs_command" -f -a "fetch" -d 'Fetch one image as the proxy would, print each step, and say why if it would not be served'
complete -c camod -n "__fish_camod_needs_command" -f -a "validate" -d 'Do all that a start does but listen or write, and fail if it would'
complete -c camod -n "__fish_camod_needs_command" -f -a "healthcheck" -d 'Ask the camod that these flags and variables describe for /healthcheck; exit 0 if it is well'
complete -c camod -n "__fish_camod_needs_command" -f -a "check" -d 'Print what the rules make of each URL, or else list their files; needs no key, and fetches no image'
complete -c camod -n "__fish_camod_needs_command" -f -a "report" -d 'Read logs, and print which sites fail and, from an access log, which cost the most'
complete -c camod -n "__fish_camod_needs_command" -f -a "robots" -d 'Print the robots in a ledger, sorted by how they behave'
complete -c camod -n "__fish_camod_needs_command" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c camod -n "__fish_camod_using_subcommand fetch" -s o -l output -d 'Save the body in this file, if it is whole' -r -F
complete -c camod -n "__fish_camod_using_subcommand fetch" -s k -l key -d 'The secret that URLs are signed with (also GOCAMO_HMAC)' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l key-file -d 'One key on each line, all of them accepted' -r -F
complete -c camod -n "__fish_camod_using_subcommand fetch" -l listen -d 'Serve HTTP here: by default on 0.0.0.0:8080, or nowhere if empty' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l filter-ruleset -d 'Rules, or a block list\'s file or URL, as in camod-filtering(5); repeatable' -r -F
complete -c camod -n "__fish_camod_using_subcommand fetch" -l max-size -d 'Refuse larger bodies: 20MiB, or a bare number of KiB' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l socket-listen -d 'Serve HTTP on this Unix socket' -r -F
complete -c camod -n "__fish_camod_using_subcommand fetch" -l ssl-listen -d 'Serve HTTP/1.1 and HTTP/2 over TLS here' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l ssl-cert -d 'The certificate chain for --ssl-listen, as PEM' -r -F
complete -c camod -n "__fish_camod_using_subcommand fetch" -l ssl-key -d 'The private key for --ssl-listen, as PEM' -r -F
complete -c camod -n "__fish_camod_using_subcommand fetch" -l max-size-redirect -d 'Redirect here when a declared length is over --max-size' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l fallback-image -d 'Send this image, of up to 256 KiB, with each failure after a good signature' -r -F
complete -c camod -n "__fish_camod_using_subcommand fetch" -l default-max-age -d 'The lifetime of a response that states none, for clients and the cache' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l allow-network -d 'Dial these although they are private, or this machine\'s own' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l deny-network -d 'Never dial these; wins over --allow-network' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l nat64-prefix -d 'Your NAT64 gateways\' prefixes, so that the IPv4 address inside is judged' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l timeout -d 'Limit on the wait for an origin\'s headers, each silence after them, and a wait for memory' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l max-redirects -d 'How many redirects to follow' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l user-agent -d 'What origins see: by default a Capek file\'s, or else camod' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l sites -d 'A TOML file of settings for single sites' -r -F
complete -c camod -n "__fish_camod_using_subcommand fetch" -l path-prefix -d 'Serve signed paths under a prefix too, such as /camo, if the front does not strip it' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -s H -l header -d 'Add \'Name: value\' to every response, or replace a default; repeatable' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l server-name -d 'The name in Server and Via, which marks a request loop: by default camod, in Via with the key\'s id' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l readtimeout -d 'Limit on receiving a request\'s headers' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l idletimeout -d 'Limit on the wait for a next request; 0 for --readtimeout' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l write-timeout -d 'Limit on the wait for a client that takes nothing' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l transfer-timeout -d 'Limit on a whole response' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l max-requests -d 'Respond with 503 while this many are being fetched' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l max-connections -d 'Limit on clients\' connections' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l cache-size -d 'The cache\'s part of --memory: by default half; 0 for no cache and no floor' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l cache-max-object -d 'Larger bodies stream past the cache, as do those over a quarter of it' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l cache-stale -d 'While its origin fails, serve a response this long past its expiry, unless it says otherwise' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l cache-min-ttl -d 'The floor: ask an origin for a URL once in this time; by default 1m, and 0 leaves lifetimes to origins' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l robot-restrict -d 'What robots may not have: globs over host/path, * for everything, video, audio' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l robot-exception -d 'Regular expressions for URLs that robots may have after all' -r -F
complete -c camod -n "__fish_camod_using_subcommand fetch" -l robot-rules -d 'Rules for agents and addresses, or a robots.txt' -r -F
complete -c camod -n "__fish_camod_using_subcommand fetch" -l robot-ban -d 'Refuse a public address this long once it fetches the trap in robots.txt' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l robot-db -d 'Keep bans, and a ledger of what robots do, in this SQLite file' -r -F
complete -c camod -n "__fish_camod_using_subcommand fetch" -l robot-challenge-delay -d 'How long that test waits before it reloads' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l trusted-proxy -d 'Load balancers whose X-Forwarded-For names the client' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l metrics-listen -d 'Serve /metrics, /debug/vars and PURGE here, and nowhere else' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l memory -d 'The memory for everything: by default 95% of the cgroup\'s limit, or else a quarter of the machine\'s, up to 1GiB' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l reload-interval -d 'Look this often for changed files; 0 for SIGHUP only' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l list-refresh -d 'Download lists this often; 0 for SIGHUP only' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l list-dir -d 'Keep each list\'s last good copy here, and start from it' -r -F
complete -c camod -n "__fish_camod_using_subcommand fetch" -l shutdown-delay -d 'After SIGTERM, keep serving for this long while /healthcheck gives 503' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l shutdown-timeout -d 'After that, wait this long for downloads to finish; 0 cuts them at once' -r
complete -c camod -n "__fish_camod_using_subcommand fetch" -l json -d 'Print one JSON object at the end, in place of the lines'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l quic -d 'Serve HTTP/3 too, on the UDP port of --ssl-listen'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l allow-content-video -d 'Serve video/* too'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l allow-content-audio -d 'Serve audio/* too'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l no-sniff -d 'Refuse a mislabelled file instead of recognising it by its first bytes'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l allow-credential-urls -d 'Accept user:password@ in URLs, and send it to that host as Basic auth'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l xfwd4 -l enable-xfwd4 -d 'Pass on X-Forwarded-For, or else a client\'s public address (also GOCAMO_XFWD_FOR)'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l no-bk -d 'No keep-alive to origins'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l expose-server-version -d 'Append the version to Server'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l no-fk -d 'No keep-alive to clients'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l robot-challenge -d 'Test a browser for JavaScript when it opens a restricted target outside a page'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l metrics -d 'Serve /metrics and /debug/vars'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l no-debug-vars -d 'Leave out /debug/vars'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l access-log -d 'Log each request, with its URL and the cause of a refusal'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l explain-errors -d 'Tell clients the cause of a refusal, in a Proxy-Status header'
complete -c camod -n "__fish_camod_using_subcommand fetch" -s v -l verbose -d 'Log each step of each request'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l no-log-ts -d 'Leave the time out of log lines'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l log-json -d 'Write log lines as JSON'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l automaxprocs -d 'Accepted for go-camo\'s sake: the workers always follow the CPU quota'
complete -c camod -n "__fish_camod_using_subcommand fetch" -l prof -d 'Accepted for go-camo\'s sake, with a warning: there is no built-in profiler'
complete -c camod -n "__fish_camod_using_subcommand fetch" -s V -l version -d 'Print the version; twice, the licence too'
complete -c camod -n "__fish_camod_using_subcommand fetch" -s h -l help -d 'Print help; -h keeps to one screen'
complete -c camod -n "__fish_camod_using_subcommand validate" -s k -l key -d 'The secret that URLs are signed with (also GOCAMO_HMAC)' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l key-file -d 'One key on each line, all of them accepted' -r -F
complete -c camod -n "__fish_camod_using_subcommand validate" -l listen -d 'Serve HTTP here: by default on 0.0.0.0:8080, or nowhere if empty' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l filter-ruleset -d 'Rules, or a block list\'s file or URL, as in camod-filtering(5); repeatable' -r -F
complete -c camod -n "__fish_camod_using_subcommand validate" -l max-size -d 'Refuse larger bodies: 20MiB, or a bare number of KiB' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l socket-listen -d 'Serve HTTP on this Unix socket' -r -F
complete -c camod -n "__fish_camod_using_subcommand validate" -l ssl-listen -d 'Serve HTTP/1.1 and HTTP/2 over TLS here' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l ssl-cert -d 'The certificate chain for --ssl-listen, as PEM' -r -F
complete -c camod -n "__fish_camod_using_subcommand validate" -l ssl-key -d 'The private key for --ssl-listen, as PEM' -r -F
complete -c camod -n "__fish_camod_using_subcommand validate" -l max-size-redirect -d 'Redirect here when a declared length is over --max-size' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l fallback-image -d 'Send this image, of up to 256 KiB, with each failure after a good signature' -r -F
complete -c camod -n "__fish_camod_using_subcommand validate" -l default-max-age -d 'The lifetime of a response that states none, for clients and the cache' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l allow-network -d 'Dial these although they are private, or this machine\'s own' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l deny-network -d 'Never dial these; wins over --allow-network' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l nat64-prefix -d 'Your NAT64 gateways\' prefixes, so that the IPv4 address inside is judged' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l timeout -d 'Limit on the wait for an origin\'s headers, each silence after them, and a wait for memory' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l max-redirects -d 'How many redirects to follow' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l user-agent -d 'What origins see: by default a Capek file\'s, or else camod' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l sites -d 'A TOML file of settings for single sites' -r -F
complete -c camod -n "__fish_camod_using_subcommand validate" -l path-prefix -d 'Serve signed paths under a prefix too, such as /camo, if the front does not strip it' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -s H -l header -d 'Add \'Name: value\' to every response, or replace a default; repeatable' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l server-name -d 'The name in Server and Via, which marks a request loop: by default camod, in Via with the key\'s id' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l readtimeout -d 'Limit on receiving a request\'s headers' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l idletimeout -d 'Limit on the wait for a next request; 0 for --readtimeout' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l write-timeout -d 'Limit on the wait for a client that takes nothing' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l transfer-timeout -d 'Limit on a whole response' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l max-requests -d 'Respond with 503 while this many are being fetched' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l max-connections -d 'Limit on clients\' connections' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l cache-size -d 'The cache\'s part of --memory: by default half; 0 for no cache and no floor' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l cache-max-object -d 'Larger bodies stream past the cache, as do those over a quarter of it' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l cache-stale -d 'While its origin fails, serve a response this long past its expiry, unless it says otherwise' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l cache-min-ttl -d 'The floor: ask an origin for a URL once in this time; by default 1m, and 0 leaves lifetimes to origins' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l robot-restrict -d 'What robots may not have: globs over host/path, * for everything, video, audio' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l robot-exception -d 'Regular expressions for URLs that robots may have after all' -r -F
complete -c camod -n "__fish_camod_using_subcommand validate" -l robot-rules -d 'Rules for agents and addresses, or a robots.txt' -r -F
complete -c camod -n "__fish_camod_using_subcommand validate" -l robot-ban -d 'Refuse a public address this long once it fetches the trap in robots.txt' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l robot-db -d 'Keep bans, and a ledger of what robots do, in this SQLite file' -r -F
complete -c camod -n "__fish_camod_using_subcommand validate" -l robot-challenge-delay -d 'How long that test waits before it reloads' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l trusted-proxy -d 'Load balancers whose X-Forwarded-For names the client' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l metrics-listen -d 'Serve /metrics, /debug/vars and PURGE here, and nowhere else' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l memory -d 'The memory for everything: by default 95% of the cgroup\'s limit, or else a quarter of the machine\'s, up to 1GiB' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l reload-interval -d 'Look this often for changed files; 0 for SIGHUP only' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l list-refresh -d 'Download lists this often; 0 for SIGHUP only' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l list-dir -d 'Keep each list\'s last good copy here, and start from it' -r -F
complete -c camod -n "__fish_camod_using_subcommand validate" -l shutdown-delay -d 'After SIGTERM, keep serving for this long while /healthcheck gives 503' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l shutdown-timeout -d 'After that, wait this long for downloads to finish; 0 cuts them at once' -r
complete -c camod -n "__fish_camod_using_subcommand validate" -l quic -d 'Serve HTTP/3 too, on the UDP port of --ssl-listen'
complete -c camod -n "__fish_camod_using_subcommand validate" -l allow-content-video -d 'Serve video/* too'
complete -c camod -n "__fish_camod_using_subcommand validate" -l allow-content-audio -d 'Serve audio/* too'
complete -c camod -n "__fish_camod_using_subcommand validate" -l no-sniff -d 'Refuse a mislabelled file instead of recognising it by its first bytes'
complete -c camod -n "__fish_camod_using_subcommand validate" -l allow-credential-urls -d 'Accept user:password@ in URLs, and send it to that host as Basic auth'
complete -c camod -n "__fish_camod_using_subcommand validate" -l xfwd4 -l enable-xfwd4 -d 'Pass on X-Forwarded-For, or else a client\'s public address (also GOCAMO_XFWD_FOR)'
complete -c camod -n "__fish_camod_using_subcommand validate" -l no-bk -d 'No keep-alive to origins'
complete -c camod -n "__fish_camod_using_subcommand validate" -l expose-server-version -d 'Append the version to Server'
complete -c camod -n "__fish_camod_using_subcommand validate" -l no-fk -d 'No keep-alive to clients'
complete -c camod -n "__fish_camod_using_subcommand validate" -l robot-challenge -d 'Test a browser for JavaScript when it opens a restricted target outside a page'
complete -c camod -n "__fish_camod_using_subcommand validate" -l metrics -d 'Serve /metrics and /debug/vars'
complete -c camod -n "__fish_camod_using_subcommand validate" -l no-debug-vars -d 'Leave out /debug/vars'
complete -c camod -n "__fish_camod_using_subcommand validate" -l access-log -d 'Log each request, with its URL and the cause of a refusal'
complete -c camod -n "__fish_camod_using_subcommand validate" -l explain-errors -d 'Tell clients the cause of a refusal, in a Proxy-Status header'
complete -c camod -n "__fish_camod_using_subcommand validate" -s v -l verbose -d 'Log each step of each request'
complete -c camod -n "__fish_camod_using_subcommand validate" -l no-log-ts -d 'Leave the time out of log lines'
complete -c camod -n "__fish_camod_using_subcommand validate" -l log-json -d 'Write log lines as JSON'
complete -c camod -n "__fish_camod_using_subcommand validate" -l automaxprocs -d 'Accepted for go-camo\'s sake: the workers always follow the CPU quota'
complete -c camod -n "__fish_camod_using_subcommand validate" -l prof -d 'Accepted for go-camo\'s sake, with a warning: there is no built-in profiler'
complete -c camod -n "__fish_camod_using_subcommand validate" -s V -l version -d 'Print the version; twice, the licence too'
complete -c camod -n "__fish_camod_using_subcommand validate" -s h -l help -d 'Print help; -h keeps to one screen'
complete -c camod -n "__fish_camod_using_subcommand healthcheck" -l listen -d 'Serve HTTP here: by default on 0.0.0.0:8080, or nowhere if empty' -r
complete -c camod -n "__fish_camod_using_subcommand healthcheck" -l socket-listen -d 'Serve HTTP on this Unix socket' -r -F
complete -c camod -n "__fish_camod_using_subcommand healthcheck" -l ssl-listen -d 'Serve HTTP/1.1 and HTTP/2 over TLS here' -r
complete -c camod -n "__fish_camod_using_subcommand healthcheck" -l allow-network -d 'Dial these although they are private, or this machine\'s own' -r
complete -c camod -n "__fish_camod_using_subcommand healthcheck" -l deny-network -d 'Never dial these; wins over --allow-network' -r
complete -c camod -n "__fish_camod_using_subcommand healthcheck" -l nat64-prefix -d 'Your NAT64 gateways\' prefixes, so that the IPv4 address inside is judged' -r
complete -c camod -n "__fish_camod_using_subcommand healthcheck" -l list-dir -d 'Keep each list\'s last good copy here, and start from it' -r -F
complete -c camod -n "__fish_camod_using_subcommand healthcheck" -l allow-credential-urls -d 'Accept user:password@ in URLs, and send it to that host as Basic auth'
complete -c camod -n "__fish_camod_using_subcommand healthcheck" -s h -l help -d 'Print help; -h keeps to one screen'
complete -c camod -n "__fish_camod_using_subcommand check" -l filter-ruleset -d 'A file of rules, or the URL of a list; repeatable. It takes except:, domains: and report-only:, and the prefix camo:, nutch:, capek: or blocklist: forces a format' -r -F
complete -c camod -n "__fish_camod_using_subcommand check" -l sites -d 'Validate this file of settings for sites' -r -F
complete -c camod -n "__fish_camod_using_subcommand check" -l key-file -d 'Validate this file of keys, and print the id that each has in the log' -r -F
complete -c camod -n "__fish_camod_using_subcommand check" -l robot-exception -d 'Regular expressions for URLs that robots may have after all' -r -F
complete -c camod -n "__fish_camod_using_subcommand check" -l robot-rules -d 'Rules for agents and addresses, or a robots.txt' -r -F
complete -c camod -n "__fish_camod_using_subcommand check" -l agent -d 'Say whether this User-Agent is a robot, and which of --robot-rules it meets; repeatable' -r
complete -c camod -n "__fish_camod_using_subcommand check" -l listen -d 'Serve HTTP here: by default on 0.0.0.0:8080, or nowhere if empty' -r
complete -c camod -n "__fish_camod_using_subcommand check" -l socket-listen -d 'Serve HTTP on this Unix socket' -r -F
complete -c camod -n "__fish_camod_using_subcommand check" -l ssl-listen -d 'Serve HTTP/1.1 and HTTP/2 over TLS here' -r
complete -c camod -n "__fish_camod_using_subcommand check" -l allow-network -d 'Dial these although they are private, or this machine\'s own' -r
complete -c camod -n "__fish_camod_using_subcommand check" -l deny-network -d 'Never dial these; wins over --allow-network' -r
complete -c camod -n "__fish_camod_using_subcommand check" -l nat64-prefix -d 'Your NAT64 gateways\' prefixes, so that the IPv4 address inside is judged' -r
complete -c camod -n "__fish_camod_using_subcommand check" -l list-dir -d 'Keep each list\'s last good copy here, and start from it' -r -F
complete -c camod -n "__fish_camod_using_subcommand check" -l explain -d 'Add the deciding rule, and say if the proxy would refuse the URL for another reason'
complete -c camod -n "__fish_camod_using_subcommand check" -l allow-credential-urls -d 'Accept user:password@ in URLs, and send it to that host as Basic auth'
complete -c camod -n "__fish_camod_using_subcommand check" -s h -l help -d 'Print help; -h keeps to one screen'
complete -c camod -n "__fish_camod_using_subcommand report" -l listen -d 'Serve HTTP here: by default on 0.0.0.0:8080, or nowhere if empty' -r
complete -c camod -n "__fish_camod_using_subcommand report" -l socket-listen -d 'Serve HTTP on this Unix socket' -r -F
complete -c camod -n "__fish_camod_using_subcommand report" -l ssl-listen -d 'Serve HTTP/1.1 and HTTP/2 over TLS here' -r
complete -c camod -n "__fish_camod_using_subcommand report" -l allow-network -d 'Dial these although they are private, or this machine\'s own' -r
complete -c camod -n "__fish_camod_using_subcommand report" -l deny-network -d 'Never dial these; wins over --allow-network' -r
complete -c camod -n "__fish_camod_using_subcommand report" -l nat64-prefix -d 'Your NAT64 gateways\' prefixes, so that the IPv4 address inside is judged' -r
complete -c camod -n "__fish_camod_using_subcommand report" -l list-dir -d 'Keep each list\'s last good copy here, and start from it' -r -F
complete -c camod -n "__fish_camod_using_subcommand report" -l json -d 'Print one JSON object in place of the tables'
complete -c camod -n "__fish_camod_using_subcommand report" -l allow-credential-urls -d 'Accept user:password@ in URLs, and send it to that host as Basic auth'
complete -c camod -n "__fish_camod_using_subcommand report" -s h -l help -d 'Print help; -h keeps to one screen'
complete -c camod -n "__fish_camod_using_subcommand robots" -l robot-db -d 'The ledger; by default, the proxy\'s CAMOD_ROBOT_DB' -r -F
complete -c camod -n "__fish_camod_using_subcommand robots" -l listen -d 'Serve HTTP here: by default on 0.0.0.0:8080, or nowhere if empty' -r
complete -c camod -n "__fish_camod_using_subcommand robots" -l socket-listen -d 'Serve HTTP on this Unix socket' -r -F
complete -c camod -n "__fish_camod_using_subcommand robots" -l ssl-listen -d 'Serve HTTP/1.1 and HTTP/2 over TLS here' -r
complete -c camod -n "__fish_camod_using_subcommand robots" -l allow-network -d 'Dial these although they are private, or this machine\'s own' -r
complete -c camod -n "__fish_camod_using_subcommand robots" -l deny-network -d 'Never dial these; wins over --allow-network' -r
complete -c camod -n "__fish_camod_using_subcommand robots" -l nat64-prefix -d 'Your NAT64 gateways\' prefixes, so that the IPv4 address inside is judged' -r
complete -c camod -n "__fish_camod_using_subcommand robots" -l list-dir -d 'Keep each list\'s last good copy here, and start from it' -r -F
complete -c camod -n "__fish_camod_using_subcommand robots" -l json -d 'Print JSON, with the counts for each address'
complete -c camod -n "__fish_camod_using_subcommand robots" -l allow-credential-urls -d 'Accept user:password@ in URLs, and send it to that host as Basic auth'
complete -c camod -n "__fish_camod_using_subcommand robots" -s h -l help -d 'Print help; -h keeps to one screen'
complete -c camod -n "__fish_camod_using_subcommand help; and not __fish_seen_subcommand_from fetch validate healthcheck check report robots help" -f -a "fetch" -d 'Fetch one image as the proxy would, print each step, and say why if it would not be served'
complete -c camod -n "__fish_camod_using_subcommand help; and not __fish_seen_subcommand_from fetch validate healthcheck check report robots help" -f -a "validate" -d 'Do all that a start does but listen or write, and fail if it would'
complete -c camod -n "__fish_camod_using_subcommand help; and not __fish_seen_subcommand_from fetch validate healthcheck check report robots help" -f -a "healthcheck" -d 'Ask the camod that these flags and variables describe for /healthcheck; exit 0 if it is well'
complete -c camod -n "__fish_camod_using_subcommand help; and not __fish_seen_subcommand_from fetch validate healthcheck check report robots help" -f -a "check" -d 'Print what the rules make of each URL, or else list their files; needs no key, and fetches no image'
complete -c camod -n "__fish_camod_using_subcommand help; and not __fish_seen_subcommand_from fetch validate healthcheck check report robots help" -f -a "report" -d 'Read logs, and print which sites fail and, from an access log, which cost the most'
complete -c camod -n "__fish_camod_using_subcommand help; and not __fish_seen_subcommand_from fetch validate healthcheck check report robots help" -f -a "robots" -d 'Print the robots in a ledger, sorted by how they behave'
complete -c camod -n "__fish_camod_using_subcommand help; and not __fish_seen_subcommand_from fetch validate healthcheck check report robots help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'

# Print an optspec for argparse to handle cmd's options that are independent of any subcommand.
function __fish_url_tool_global_optspecs
    string join \n k/key= key-file= h/help V/version
end

function __fish_url_tool_needs_command
    # Figure out if the current invocation already has a command.
    set -l cmd (commandline -opc)
    set -e cmd[1]
    argparse -s (__fish_url_tool_global_optspecs) -- $cmd 2>/dev/null
    or return
    if set -q argv[1]
        # Also print the command, so this can be used to figure out what it is.
        echo $argv[1]
        return 1
    end
    return 0
end

function __fish_url_tool_using_subcommand
    set -l cmd (__fish_url_tool_needs_command)
    test -z "$cmd"
    and return 1
    contains -- $cmd[1] $argv
end

complete -c url-tool -n "__fish_url_tool_needs_command" -s k -l key -d 'The secret that URLs are signed with (also GOCAMO_HMAC)' -r
complete -c url-tool -n "__fish_url_tool_needs_command" -l key-file -d 'One key on each line, all of them accepted' -r -F
complete -c url-tool -n "__fish_url_tool_needs_command" -s h -l help -d 'Print help'
complete -c url-tool -n "__fish_url_tool_needs_command" -s V -l version -d 'Print version'
complete -c url-tool -n "__fish_url_tool_needs_command" -f -a "encode" -d 'Print the signed path of a URL'
complete -c url-tool -n "__fish_url_tool_needs_command" -f -a "enc" -d 'Print the signed path of a URL'
complete -c url-tool -n "__fish_url_tool_needs_command" -f -a "decode" -d 'Print the target of a signed URL, or fail if the signature is wrong'
complete -c url-tool -n "__fish_url_tool_needs_command" -f -a "dec" -d 'Print the target of a signed URL, or fail if the signature is wrong'
complete -c url-tool -n "__fish_url_tool_needs_command" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c url-tool -n "__fish_url_tool_using_subcommand encode" -s b -l base -d 'How the digest and the URL are written' -r -f -a "hex\t''
base64\t''
query\t''"
complete -c url-tool -n "__fish_url_tool_using_subcommand encode" -l file-name -d 'A file name to end the path with, which the proxy ignores; not with query' -r
complete -c url-tool -n "__fish_url_tool_using_subcommand encode" -s p -l prefix -d 'What to put before the path: the proxy\'s public URL' -r
complete -c url-tool -n "__fish_url_tool_using_subcommand encode" -s k -l key -d 'The secret that URLs are signed with (also GOCAMO_HMAC)' -r
complete -c url-tool -n "__fish_url_tool_using_subcommand encode" -l key-file -d 'One key on each line, all of them accepted' -r -F
complete -c url-tool -n "__fish_url_tool_using_subcommand encode" -l sha256 -d 'Sign with HMAC-SHA256 instead of HMAC-SHA1; not with base64'
complete -c url-tool -n "__fish_url_tool_using_subcommand encode" -s h -l help -d 'Print help'
complete -c url-tool -n "__fish_url_tool_using_subcommand enc" -s b -l base -d 'How the digest and the URL are written' -r -f -a "hex\t''
base64\t''
query\t''"
complete -c url-tool -n "__fish_url_tool_using_subcommand enc" -l file-name -d 'A file name to end the path with, which the proxy ignores; not with query' -r
complete -c url-tool -n "__fish_url_tool_using_subcommand enc" -s p -l prefix -d 'What to put before the path: the proxy\'s public URL' -r
complete -c url-tool -n "__fish_url_tool_using_subcommand enc" -s k -l key -d 'The secret that URLs are signed with (also GOCAMO_HMAC)' -r
complete -c url-tool -n "__fish_url_tool_using_subcommand enc" -l key-file -d 'One key on each line, all of them accepted' -r -F
complete -c url-tool -n "__fish_url_tool_using_subcommand enc" -l sha256 -d 'Sign with HMAC-SHA256 instead of HMAC-SHA1; not with base64'
complete -c url-tool -n "__fish_url_tool_using_subcommand enc" -s h -l help -d 'Print help'
complete -c url-tool -n "__fish_url_tool_using_subcommand decode" -s k -l key -d 'The secret that URLs are signed with (also GOCAMO_HMAC)' -r
complete -c url-tool -n "__fish_url_tool_using_subcommand decode" -l key-file -d 'One key on each line, all of them accepted' -r -F
complete -c url-tool -n "__fish_url_tool_using_subcommand decode" -s h -l help -d 'Print help'
complete -c url-tool -n "__fish_url_tool_using_subcommand dec" -s k -l key -d 'The secret that URLs are signed with (also GOCAMO_HMAC)' -r
complete -c url-tool -n "__fish_url_tool_using_subcommand dec" -l key-file -d 'One key on each line, all of them accepted' -r -F
complete -c url-tool -n "__fish_url_tool_using_subcommand dec" -s h -l help -d 'Print help'
complete -c url-tool -n "__fish_url_tool_using_subcommand help; and not __fish_seen_subcommand_from encode decode help" -f -a "encode" -d 'Print the signed path of a URL'
complete -c url-tool -n "__fish_url_tool_using_subcommand help; and not __fish_seen_subcommand_from encode decode help" -f -a "decode" -d 'Print the target of a signed URL, or fail if the signature is wrong'
complete -c url-tool -n "__fish_url_tool_using_subcommand help; and not __fish_seen_subcommand_from encode decode help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'

# options.awk OPTIONS.DEF TEMPLATE: copy the template, and expand these lines in it.
#
#   @TITLE@ N     the heading of tmmalloc(N)
#   @FLAGS@       the options as flags of `tmmalloc run`
#   @VARIABLES@   the options as environment variables
#   @TABLE@       the options as the rows of the table in docs/options.md

# A default as a user would type it.
function typed(kind, value,    parts) {
    if (kind == "SWITCH")
        return value == "0" ? "off" : value == "TM_AUTO" ? "auto" : "on"
    if (kind == "TEXT" || kind == "PATH")
        return "unset"
    if (kind == "SIGNAL")
        return substr(value, 4)
    if (value == "TM_NEVER")
        return "unlimited"
    if (kind == "SIZE" && value ~ /^[0-9]+ << [123]0$/ && split(value, parts, " "))
        return parts[1] substr("KMG", parts[3] / 10, 1)
    if (value !~ /^[0-9]+$/)
        fail("cannot read the default " value)
    return kind != "TIME" || value == "0" ? value : value % 1000 ? value "ms" : value / 1000 "s"
}

function add_option(entry,    fields, help, name, kind, initial, flag, notes, words) {
    sub(/^TM_OPTION\(/, "", entry)
    split(entry, fields, /, */)
    name = fields[1]
    kind = fields[2]
    words = sub(/_AUTO$/, "", kind) ? "on|off|auto" : "on|off"
    initial = typed(kind, fields[3])
    if (!match(entry, /(ANY_TIME|START_UP), *"/))
        fail("cannot read the option " name)
    help = substr(entry, RSTART + RLENGTH)
    sub(/"\)$/, "", help)
    gsub(/\\"/, "\001", help)
    gsub(/" *"/, "", help)
    gsub(/\001/, "\"", help)
    if (fields[4] == "START_UP")
        notes = " Read only at start-up."

    flag = name
    gsub(/_/, "-", flag)
    expansion["@FLAGS@"] = expansion["@FLAGS@"] ".TP\n\\fB" escape("--" flag) "\\fP" \
        (kind == "SWITCH" ? "[=" words "]" : "=\\fI" kind "\\fP") "\n" prose(help)
    expansion["@VARIABLES@"] = expansion["@VARIABLES@"] ".TP\n\\fBTMMALLOC_" toupper(name) \
        "\\fP=\\fI" kind "\\fP (default: " initial ")\n" prose(help notes)
    expansion["@TABLE@"] = expansion["@TABLE@"] "| `" name "` | " tolower(kind) " | " initial \
        " | " help notes " |\n"
}

FNR == NR {
    if (entry != "" || /^TM_OPTION\(/)
        entry = entry $0
    if (entry ~ /"\)$/) {
        add_option(entry)
        entry = ""
    }
    next
}
$1 == "@TITLE@" { printf "%s", title("tmmalloc", $2); next }
$0 in expansion { printf "%s", expansion[$0]; next }
{ print }

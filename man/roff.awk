# roff.awk: turn plain text into the source of a manual page. Each function returns whole lines.

function fail(message) {
    print FILENAME ":" FNR ": " message | "cat >&2"
    failed = 1
    exit 1
}

function title(name, section) {
    return ".TH " toupper(name) " " section " " date " \"tmmalloc " version "\"\n.nh\n.ad l\n"
}

# text, with nothing left in it that roff would interpret or turn into typography.
function escape(text,    out, i, c) {
    for (i = 1; i <= length(text); i++) {
        c = substr(text, i, 1)
        out = out (c == "\\" ? "\\e" : c == "-" ? "\\-" : c == "'" ? "\\(aq" : \
                   c == "`" ? "\\(ga" : c == "~" ? "\\(ti" : c == "^" ? "\\(ha" : c)
    }
    return out
}

function literal_line(escaped) {
    return (escaped ~ /^\./ ? "\\&" : "") escaped "\n"
}

# Running text, with the names of functions, pages and constants in bold.
function prose(text,    words, count, i, word, line, out) {
    count = split(text, words, " ")
    for (i = 1; i <= count; i++) {
        word = escape(words[i])
        if (match(word, /^\(?(tm_|TM_|tmmalloc\()[A-Za-z0-9_]*/) || word ~ /^[a-z_]+\([0-9]?\)/)
            sub(/[A-Za-z0-9_]+/, "\\fB&\\fP", word)
        if (line != "" && length(line word) > 75) {
            out = out literal_line(line)
            line = ""
        }
        line = line (line == "" ? "" : " ") word
    }
    return out (line == "" ? "" : literal_line(line))
}

# Lines of code, kept as they are.
function code(text,    lines, count, i, out) {
    count = split(text, lines, "\n")
    for (i = 1; i <= count; i++)
        if (lines[i] != "")
            out = out literal_line(escape(lines[i]))
    return ".nf\n" out ".fi\n"
}

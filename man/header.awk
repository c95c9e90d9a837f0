# header.awk HEADER: write the header's manual page into folder, with a link for each function.
#
# The opening comment gives the page's name and introduction. After it, each comment and the
# declarations right below it are one entry. Directives and the bodies of inline functions are left
# out. A closing note lists the helpers: inline functions without a comment, and what is exported
# after the comment "What follows is for the inline functions only".

function read_line() {
    if ((getline) <= 0)
        fail("the file ends within a comment or a declaration")
}

function read_comment(    text) {
    for (;;) {
        text = text substr($0, 4) "\n"
        if (/\*\/$/)
            break
        read_line()
    }
    sub(/ *(\*\/)?\n*$/, "", text)
    return text
}

# Up to the semicolon at the outer level. A function's body becomes that semicolon.
function read_declaration(    text, has_body) {
    while (!/[;{]( *\/\*.*)?$/ && !/^static.*[}]$/) {
        text = text $0 "\n"
        read_line()
    }
    text = text $0
    has_body = text ~ /^static inline.*[{]/
    if (/[{]$/)
        do {
            read_line()
            text = text "\n" $0
        } while (!/^[}]/)
    if (has_body)
        text = substr(text, 1, index(text, " {") - 1) ";"
    gsub(/TM_API |TM_ALLOCATES |TM_MUST_USE |TM_NO_PLT |static inline | TM_RC_ZERO/, "", text)
    return text
}

# The function or variable that a declaration declares, or "" for a type.
function name_in(declaration) {
    if (declaration ~ /^extern/ && match(declaration, /tm_[a-z0-9_]+( __attribute__.*\)\))?;$/)) {
        declaration = substr(declaration, RSTART)
        match(declaration, /^[a-z0-9_]+/)
        return substr(declaration, 1, RLENGTH)
    }
    if (declaration ~ /^(typedef|enum|struct [a-z0-9_]+( [{]|;))/ ||
        !match(declaration, /tm_[a-z0-9_]+\(/))
        return ""
    return substr(declaration, RSTART, RLENGTH - 1)
}

# A prototype, with its parameters wrapped to fit a terminal.
function prototype(declaration,    parts, count, i, line, out) {
    gsub(/\n */, " ", declaration)
    count = split(declaration, parts, ", ")
    line = parts[1]
    for (i = 2; i <= count; i++)
        if (length(line ", " parts[i]) > 70) {
            out = out line ",\n"
            line = "        " parts[i]
        } else
            line = line ", " parts[i]
    return out line "\n"
}

# A type, with each comment wrapped to fit a terminal and put above its member.
function type(declaration,    lines, count, i, at, member, remark, out) {
    count = split(declaration, lines, "\n")
    for (i = 1; i <= count; i++) {
        member = lines[i]
        if (sub(/^ *\/?\* /, "", member)) {
            remark = remark " " member
            continue
        }
        out = out wrapped_remark(remark)
        remark = ""
        if ((at = index(member, "/* "))) {
            out = out wrapped_remark(substr(member, at + 3))
            sub(/ *\/\* .*/, "", member)
        }
        out = out member "\n"
    }
    return out
}

function wrapped_remark(remark,    words, count, i, line, out) {
    sub(/ \*\/$/, "", remark)
    count = split(remark, words, " ")
    for (i = 1; i <= count; i++) {
        if (length(line words[i]) > 63) {
            out = out "    //" line "\n"
            line = ""
        }
        line = line " " words[i]
    }
    return out (count ? "    //" line "\n" : "")
}

# A comment's paragraphs. "Errors:" and its kin start tagged ones.
function paragraphs(comment, next_paragraph,    lines, count, i, text, start, out) {
    count = split(comment "\n", lines, "\n")
    for (i = 1; i <= count; i++) {
        if (lines[i] == "" || match(lines[i], /^(Contract|Returns|Errors|Cost): /)) {
            if (text != "")
                out = out start prose(text)
            text = ""
            start = next_paragraph
        }
        if (lines[i] ~ /^(Contract|Returns|Errors|Cost): /) {
            start = ".TP 10\n.I " substr(lines[i], 1, index(lines[i], ":")) "\n"
            sub(/^[A-Za-z]+:/, "", lines[i])
        }
        if (lines[i] != "")
            text = text " " lines[i]
    }
    return out
}

function end_entry() {
    if (declarations != "") {
        body = body (after_heading ? "" : ".PP\n") ".ft B\n" code(declarations) ".ft\n"
        if (comment != "")
            body = body ".RS 4\n" paragraphs(comment, ".PP\n") ".RE\n"
        after_heading = 0
    }
    comment = declarations = ""
}

FNR == 1 {
    introduction = read_comment()
    file = substr(introduction, 1, index(introduction, ":") - 1)
    page = file == "tmmalloc.h" ? "tmmalloc" : "tmmalloc_" substr(file, 1, length(file) - 2)
    if (file !~ /^[a-z_]+\.h$/ || !match(introduction, /\.([ \n]|$)/ ))
        fail("expected a comment that starts with \"NAME.h: its job.\"")
    summary = substr(introduction, length(file) + 3, RSTART - length(file) - 3)
    introduction = substr(introduction, RSTART + RLENGTH)
    sub(/^\n+/, "", introduction)
    next
}

/^\/\* What follows is for the inline functions only/ { internal = 1 }

/^\/\* .* ---+/ {
    end_entry()
    heading = read_comment()
    sub(/ -+$/, "", heading)
    if (!internal) {
        body = body ".SS " escape(heading) "\n"
        after_heading = 1
    }
    next
}

/^\/\*/ { end_entry(); comment = read_comment(); next }
/^$/ { end_entry(); next }
/^#define TM_/ && comment != "" && !internal { declarations = "#define " $2 "\n"; next }
/^(#|TM_(BEGIN|END)_DECLS|struct [a-z0-9_]+;)/ { next }

{
    exported = /TM_API/
    declaration = read_declaration()
    name = name_in(declaration)
    if (internal ? exported : !exported && name != "" && comment == "") {
        internals = internals (internals == "" ? "" : ", ") name
    } else if (internal) {
        next
    } else if (name == "") {
        declarations = declarations type(declaration)
    } else if (comment != "") {
        declarations = declarations prototype(declaration)
        names = names (names == "" ? "" : ", ") name
        if (system("ln -s " page ".3 " folder "/" name ".3") != 0)
            fail("cannot link the page of " name)
    }
}

END {
    if (failed)
        exit 1
    end_entry()
    output = folder "/" page ".3"
    printf "%s.SH NAME\n", title(page, 3) >output
    name_lines = prose(page ", " names " - " summary)
    gsub(/\\f[BP]/, "", name_lines)
    printf "%s.SH LIBRARY\n%s", name_lines, prose("libtmmalloc (-ltmmalloc), which also replaces " \
        "malloc(3), or libtmmalloc_core (-ltmmalloc_core), which does not.") >output
    printf ".SH SYNOPSIS\n.B #include <%s%s>\n", page == "tmmalloc" ? "" : "tmmalloc/", file >output
    if (introduction == "")
        sub(/^\.PP\n/, "", body)
    printf ".SH DESCRIPTION\n%s%s", paragraphs(introduction, ".PP\n"), body >output
    if (internals != "")
        printf ".SH NOTES\n%s", prose("These names serve the macros and inline functions, and are " \
            "not for direct use: " internals ".") >output
    printf ".SH SEE ALSO\n.BR tmmalloc (1),\n.BR tmmalloc (7)\n" >output
}

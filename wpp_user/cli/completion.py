"""wpp completion. The shell's script asks this command for the words, which come from the real parsers."""

from __future__ import annotations

import argparse
import os
import signal
from importlib import import_module

from wpp_user import api
from wpp_user.cli import wpp

EXAMPLES = """
eval "$(wpp completion bash)"    # in ~/.bashrc
eval "$(wpp completion zsh)"     # in ~/.zshrc, after compinit
wpp completion fish | source     # in ~/.config/fish/config.fish
"""

# Where wpp offers no word, the shell falls back on the names of files.
_SCRIPTS = {
    "bash": """\
_wpp() {
    local word words=() all=("${COMP_WORDS[@]:0:COMP_CWORD+1}")
    for word in "${all[@]}"; do [[ $word == = ]] || words+=("$word"); done
    [[ ${all[-1]} == = ]] && words+=("")
    COMPREPLY=()
    while IFS= read -r word; do
        printf -v word %q "$word"
        COMPREPLY+=("$word")
    done < <(wpp completion bash --words "${words[@]}" 2>/dev/null)
}
complete -o bashdefault -o default -F _wpp wpp wpp-run wpp-trigger wpp-restore""",
    "zsh": """\
_wpp() {
    local -a found=(${(f)"$(wpp completion zsh --words "${(@)words[1,CURRENT]}" 2>/dev/null)"})
    if (( $#found )); then compadd -a found; else _files; fi
}
compdef _wpp wpp wpp-run wpp-trigger wpp-restore""",
    "fish": """\
function __wpp_words
    set -l current (commandline -ct)
    wpp completion fish --words (commandline -opc) "$current" 2>/dev/null
end
for command in wpp wpp-run wpp-trigger wpp-restore
    complete -c $command -a '(__wpp_words)'
end""",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=tuple(_SCRIPTS))
    parser.add_argument("--words", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)


def _values(prog: str, action: argparse.Action) -> list[str]:
    if action.dest == "name":
        jobs = api.named_jobs() + (api.removed_jobs() if prog == "wpp rm" else [])
        return [job.name for job in jobs if job.name]
    if action.dest == "changed_files" and prog == "wpp-restore":
        return [word for word in action.choices or () if word != "restart"]
    if action.metavar in ("SIG", "SIGNALS"):
        return ["none", *(each.name.removeprefix("SIG") for each in signal.Signals)]
    if isinstance(action.metavar, str) and "|" in action.metavar:
        return action.metavar.split("|")
    return list(map(str, action.choices or ()))


def _programs(typed: str) -> list[str]:
    folders = [folder for folder in os.get_exec_path() if typed and os.access(folder, os.R_OK | os.X_OK)]
    return [name for folder in folders if os.path.isdir(folder) for name in os.listdir(folder)]


def _candidates(command: str, words: list[str], typed: str) -> list[str]:
    if command in ("wpp-run", "wpp-trigger", "wpp-restore"):
        parser = import_module(f"wpp_user.cli.{command.removeprefix('wpp-')}").parser()
    elif words and words[0] in wpp.COMMANDS:
        parser = wpp.parser(words.pop(0))
    else:
        parser = wpp.parser()
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction) and words and words[0] in action.choices:
            parser = action.choices[words.pop(0)]
    options, wants_value, positionals = parser._option_string_actions, None, 0
    for word in words:
        if wants_value:
            wants_value = None
        elif word in options and options[word].nargs != 0:
            wants_value = options[word]
        elif not word.startswith("-"):
            positionals += 1
    if command == "wpp-run" and positionals:
        return []
    if wants_value:
        return _values(parser.prog, wants_value)
    left = [action for action in parser._actions if not action.option_strings][positionals:]
    if left and not typed.startswith("-"):
        return _programs(typed) if command == "wpp-run" else _values(parser.prog, left[0])
    return [
        word for word, action in options.items() if word.startswith("--") and action.help != argparse.SUPPRESS
    ]


def run(given: argparse.Namespace) -> int:
    if not given.words or len(given.words) < 2:
        print(_SCRIPTS[given.shell])
        return 0
    command, *words, typed = given.words
    for word in sorted(set(_candidates(os.path.basename(command), words, typed))):
        if word.startswith(typed) and word.isprintable():
            print(word)
    return 0

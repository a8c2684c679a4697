//! Lines from a terminal, with editing and a history that outlasts the process.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use rustix::termios::{OptionalActions, Termios, tcgetattr, tcsetattr};
use rustyline::error::ReadlineError;
use rustyline::{Config, DefaultEditor};

use super::{Input, Stop};
use crate::output;

/// The most lines in the history. Past it the oldest go.
const HISTORY_LINES: usize = 1000;
/// The longest line that the history keeps, which bounds its file.
const HISTORY_LINE_BYTES: usize = 4096;

pub(super) struct Editor {
    editor: DefaultEditor,
    /// `None` if there is nowhere to keep the history.
    history: Option<PathBuf>,
}

fn history_path() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("dadtkv/history"))
}

impl Editor {
    pub(super) fn new() -> rustyline::Result<Self> {
        // Without bracketing, pasted lines are commands one by one.
        let config = Config::builder().bracketed_paste(false).history_ignore_space(true);
        let editor = DefaultEditor::with_config(config.max_history_size(HISTORY_LINES)?.build())?;
        let mut editor = Editor { editor, history: history_path() };
        editor.with_history(|editor, path| match path.exists() {
            true => editor.load_history(path),
            false => Ok(path.parent().map_or(Ok(()), std::fs::create_dir_all)?),
        });
        Ok(editor)
    }

    pub(super) fn read(&mut self, prompt: &str) -> Input {
        match self.editor.readline(prompt) {
            Ok(line) => {
                if line.len() <= HISTORY_LINE_BYTES && self.editor.add_history_entry(&line).is_ok() {
                    self.with_history(|editor, path| editor.append_history(path));
                }
                Input::Line(Ok(line))
            }
            Err(ReadlineError::Interrupted) => Input::Stop(Stop::Interrupt),
            Err(ReadlineError::Eof) => Input::End,
            Err(ReadlineError::Io(error)) if error.kind() == ErrorKind::InvalidData => {
                Input::Line(Err("the line is not UTF-8 text".to_owned()))
            }
            Err(error) => Input::Broken(error.into()),
        }
    }

    /// A file that fails is given up, with one warning.
    fn with_history(&mut self, work: impl FnOnce(&mut DefaultEditor, &PathBuf) -> rustyline::Result<()>) {
        if let Some(path) = &self.history
            && let Err(error) = work(&mut self.editor, path)
        {
            output::note(format_args!("warning: cannot keep the history in {path:?}: {error}"));
            self.history = None;
        }
    }
}

/// Puts the terminal's modes back when it is dropped. A signal may end the process in the middle of a line.
pub(super) struct SavedTerminal(Termios);

impl SavedTerminal {
    pub(super) fn new() -> io::Result<Self> {
        Ok(SavedTerminal(tcgetattr(io::stdin())?))
    }
}

impl Drop for SavedTerminal {
    fn drop(&mut self) {
        // A terminal that refuses this is gone.
        tcsetattr(io::stdin(), OptionalActions::Now, &self.0).ok();
    }
}

//! Feeds the lines of standard input to a [`Session`], and sees that it leaves no transaction open.
//!
//! The lines are read on a thread of their own, because the runtime's one thread must go on renewing the
//! claims of an open transaction while its user thinks.

mod editor;
mod pipe;

use std::io::{self, IsTerminal};
use std::ops::ControlFlow;
use std::pin::pin;
use std::time::Duration;

use anyhow::Context;
use dadtkv_client::Options;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::output;

/// How long an interrupted command may go on. If it ends by then, its outcome is known, and no claim of its
/// can arrive after the abort.
const GRACE: Duration = Duration::from_millis(500);
/// How long claims outlast the last command at a terminal. People are slower than programs.
const TYPING_TIMEOUT: Duration = Duration::from_secs(60);

/// What answers the lines.
pub(crate) trait Session {
    /// The prompt, if lines are to be edited.
    fn prompt(&self) -> &'static str {
        ""
    }

    /// Answers a line, or says why it could not be read.
    async fn answer(&mut self, line: Result<String, String>) -> anyhow::Result<ControlFlow<()>>;

    /// Aborts the open transaction, and returns whether there was one.
    async fn abort(&mut self) -> bool;
}

/// Where the lines come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// Standard input as it is. Ctrl-C ends the process.
    Plain,
    /// A line editor with a history. Ctrl-C ends only the command and the transaction.
    Editor,
}

enum Input {
    Line(Result<String, String>),
    Stop(Stop),
    End,
    Broken(anyhow::Error),
}

#[derive(Clone, Copy)]
enum Stop {
    Interrupt,
    Terminate,
}

struct Stops {
    interrupt: Signal,
    terminate: Signal,
}

impl Stops {
    async fn next(&mut self) -> Stop {
        tokio::select! {
            _ = self.interrupt.recv() => Stop::Interrupt,
            _ = self.terminate.recv() => Stop::Terminate,
        }
    }
}

/// Reads a line only when it is asked for one, so that a prompt never comes before the last answer.
struct Reader {
    prompts: std::sync::mpsc::Sender<&'static str>,
    inputs: mpsc::Receiver<Input>,
    has_asked: bool,
    _terminal: Option<editor::SavedTerminal>,
}

impl Reader {
    fn start(source: Source) -> anyhow::Result<Self> {
        let (prompts, asked) = std::sync::mpsc::channel();
        let (sender, inputs) = mpsc::channel(1);
        let terminal = (source == Source::Editor).then(editor::SavedTerminal::new).transpose()?;
        let mut editor = (source == Source::Editor).then(editor::Editor::new).transpose()?;
        std::thread::spawn(move || {
            asked.iter().try_for_each(|prompt| {
                let input = match &mut editor {
                    Some(editor) => editor.read(prompt),
                    None => pipe::read(&mut io::stdin().lock()),
                };
                sender.blocking_send(input).ok()
            })
        });
        Ok(Reader { prompts, inputs, has_asked: false, _terminal: terminal })
    }

    /// No line is lost if this is cancelled.
    async fn next(&mut self, prompt: &'static str) -> Input {
        self.has_asked = self.has_asked || self.prompts.send(prompt).is_ok();
        let input = self.inputs.recv().await;
        self.has_asked = false;
        input.unwrap_or(Input::End)
    }
}

/// The options of a session's client.
pub(crate) fn options() -> Options {
    let mut options = Options::default();
    if io::stdin().is_terminal() {
        options.idle_timeout = TYPING_TIMEOUT;
    }
    options
}

/// Runs `session` to the end of its input, and returns whether that cut a transaction short.
pub(crate) async fn converse(session: &mut impl Session, source: Source) -> anyhow::Result<bool> {
    let mut stops =
        Stops { interrupt: signal(SignalKind::interrupt())?, terminate: signal(SignalKind::terminate())? };
    let mut reader = Reader::start(source).context("cannot use the terminal")?;
    loop {
        let ending = answer_lines(session, &mut reader, &mut stops).await;
        let was_open = session.abort().await;
        if was_open {
            output::note("the open transaction is aborted");
        }
        let signal = match ending? {
            None => return Ok(was_open),
            Some(Stop::Interrupt) if source == Source::Editor => continue,
            Some(Stop::Interrupt) => SignalKind::interrupt(),
            Some(Stop::Terminate) => SignalKind::terminate(),
        };
        drop(reader);
        // To return would be to wait for any write to standard output, which may never end.
        std::process::exit(128 + signal.as_raw_value());
    }
}

async fn answer_lines(
    session: &mut impl Session,
    reader: &mut Reader,
    stops: &mut Stops,
) -> anyhow::Result<Option<Stop>> {
    loop {
        let input = tokio::select! {
            biased;
            stop = stops.next() => Input::Stop(stop),
            input = reader.next(session.prompt()) => input,
        };
        let mut answer = pin!(match input {
            Input::Line(line) => session.answer(line),
            Input::Stop(stop) => return Ok(Some(stop)),
            Input::End => return Ok(None),
            Input::Broken(error) => return Err(error.context("cannot read standard input")),
        });
        tokio::select! {
            flow = &mut answer => if flow?.is_break() {
                return Ok(None);
            },
            stop = stops.next() => {
                if timeout(GRACE, answer).await.is_err() {
                    output::note("interrupted; if that command was to commit anything, its outcome is unknown");
                }
                return Ok(Some(stop));
            }
        }
    }
}

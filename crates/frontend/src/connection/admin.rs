//! Commands that act on the connection or the process, and the streams that some of them start.

use mica_base::wall_clock;
use mica_protocol::control::{Cursor, DumpPage};
use mica_protocol::text::Dump;
use mica_protocol::{Action, Control, Phrase, Reply, Request, Status, Style};

use super::context::Hook;
use super::watch::Watcher;
use super::{Backend, CloseReason, Context, Pause, Session};
use crate::logins::Answer;

#[derive(Debug)]
pub(super) enum Phase {
    /// Taking commands.
    Open,
    /// Sending keys, a page each turn.
    Dumping(Dump, Cursor),
    /// Sending events, for good.
    Watching(Watcher),
    Closing,
}

impl Session {
    /// Whether the session has things to send that no input or completion will announce.
    pub fn is_watching(&self) -> bool {
        matches!(self.phase, Phase::Watching(_))
    }

    /// Runs an action that is not a request. No replies may be owed.
    pub(super) fn administer(&mut self, action: &Action<'_>, style: &Style, context: &Context) {
        let policy = &context.policy;
        let mut say = |Phrase { code, text }| style.say(code, text, &mut self.output.buffer);

        match *action {
            Action::Close(farewell) => {
                farewell.into_iter().for_each(say);
                self.close_for(CloseReason::Error);
            }
            Action::Quit(farewell) => {
                farewell.into_iter().for_each(say);
                self.close_for(CloseReason::Normal);
            }
            Action::LogIn { user, password } => {
                let logins = policy.logins.as_ref();
                let accepted = logins.is_some_and(|logins| logins.verify(user, password));
                self.finish_login(accepted, style, context);
            }
            Action::Sasl(step) => {
                let logins = policy.logins.as_ref();
                match logins.map(|logins| logins.step(step, &mut self.exchange)) {
                    Some(Answer::Mechanisms(names)) => {
                        style.say(0, &names, &mut self.output.buffer)
                    }
                    Some(Answer::Challenge(data)) => {
                        style.challenge(&data, &mut self.output.buffer)
                    }
                    Some(Answer::Verdict { accepted }) => {
                        self.finish_login(accepted, style, context)
                    }
                    None => self.finish_login(false, style, context),
                }
            }
            Action::Dump(dump) => self.phase = Phase::Dumping(dump, Cursor::default()),
            Action::Watch(topics) => match policy.watchers.as_ref().map(|all| all.add(topics)) {
                None => say(Phrase::line("CLIENT_ERROR watch commands not allowed")),
                Some(None) => say(Phrase::line("WATCHER_TOO_MANY log watcher limit reached")),
                Some(Some(watcher)) => {
                    say(Phrase::line("OK"));
                    self.phase = Phase::Watching(watcher);
                }
            },
            Action::Verbosity(level) => {
                (policy.set_verbosity)(level);
                say(Phrase::line("OK"));
            }
            Action::Shutdown => match call(
                policy.shut_down.as_ref(),
                "SERVER_ERROR: shutdown not enabled",
            ) {
                Ok(()) => self.close_for(CloseReason::Shutdown),
                Err(line) => style.say(0, &line, &mut self.output.buffer),
            },
            Action::RefreshCertificates => {
                let outcome = call(policy.refresh_certificates.as_ref(), "ERROR");
                style.say(
                    0,
                    outcome.err().as_deref().unwrap_or("OK"),
                    &mut self.output.buffer,
                );
            }
            Action::Run(_) | Action::TooLarge(_) | Action::Say(_) => {
                unreachable!("not administration")
            }
        }
    }

    fn close_for(&mut self, reason: CloseReason) {
        (self.phase, self.close_reason) = (Phase::Closing, reason);
    }

    fn finish_login(&mut self, accepted: bool, style: &Style, context: &Context) {
        context.counters.auth_cmds.increment();
        if accepted {
            self.decoder.log_in();
        } else {
            context.counters.auth_errors.increment();
        }
        let Phrase { code, text } = style.login_result(accepted);
        style.say(code, text, &mut self.output.buffer);
    }

    /// Takes one step in a phase other than [`Phase::Open`].
    pub(super) fn advance_phase(
        &mut self,
        backend: &mut impl Backend,
        context: &mut Context,
    ) -> Pause {
        if self.owes_replies() {
            return Pause::Replies;
        }
        if let Err(pause) = self.check_output(context) {
            return pause;
        }

        match &self.phase {
            Phase::Open => Pause::Turn,
            Phase::Closing => Pause::Finished,
            Phase::Watching(watcher) => {
                watcher.drain(&mut self.output.buffer);
                Pause::Input
            }
            &Phase::Dumping(_, cursor) => {
                let request = Request::control(Control::Dump(cursor));
                let mut elsewhere = false;
                backend.execute(&request, usize::MAX, |reply| match reply.status {
                    Status::WrongCore => elsewhere = true,
                    _ => self.phase.take_page(reply, &mut self.output.buffer),
                });
                if !elsewhere {
                    return Pause::Turn;
                }
                self.forward(&request, None, backend, context)
                    .err()
                    .unwrap_or(Pause::Replies)
            }
        }
    }
}

impl Phase {
    pub(super) fn take_page(&mut self, reply: &Reply<'_>, out: &mut Vec<u8>) {
        let Self::Dumping(dump, cursor) = self else {
            return;
        };

        let payload = reply.to_vec();
        let status = match DumpPage::parse(&payload) {
            Some(page) if reply.status == Status::Ok => {
                let now = wall_clock::since_epoch();
                for (key, item) in page.items() {
                    dump.put(key, &item, now.as_secs(), out);
                }
                match page.next.filter(|_| dump.wants_more()) {
                    Some(next) => return *cursor = next,
                    None => Status::Ok,
                }
            }
            None if reply.status == Status::Ok => Status::Unknown,
            _ => reply.status,
        };
        dump.finish(status, out);
        *self = Self::Open;
    }
}

/// Runs a hook, and turns its failure or absence into the line to answer with.
fn call(hook: Option<&Hook>, if_absent: &str) -> Result<(), String> {
    let hook = hook.ok_or(if_absent)?;
    hook().map_err(|cause| format!("SERVER_ERROR {}", cause.replace(['\r', '\n'], " ")))
}

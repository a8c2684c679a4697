//! The phase in which a TM is its own client, and deletes the keys that have expired.

use super::parts::Node;
use crate::tm::requests::Caller;

impl Node {
    /// How many keys this start of the TM has expired, sessions and their keys included.
    pub fn expired_count(&self) -> u64 {
        self.expirer.expired_count()
    }

    pub(super) fn expire(&mut self) {
        for (id, answer) in self.requests.replies.take_expiry_answers() {
            self.expirer.handle_answer(id, &answer);
        }
        let is_serving = self.has_quorum() && self.is_in_service();
        let Self { expirer, members, clock, detector, replica, own: Some(own), .. } = self else { return };
        let reaches = |tm| detector.reaches(members, clock, tm);
        let state = (replica.store(), own.uncommitted.overlay());
        let expiries = if is_serving { expirer.poll((members, clock), state, reaches) } else { Vec::new() };
        expiries.into_iter().for_each(|(id, transaction)| self.begin(Caller::Expirer, id, transaction));
    }

    pub(super) fn tick_expiry(&mut self) {
        let Self { expirer, members, clock, replica, outbox, lms, own, .. } = self;
        let takes_renewals = self.status.had_quorum == Some(true)
            && clock.quorum.current_ns().is_some()
            && own.is_some()
            && lms.has_quorum(members, clock)
            && !lms.is_stalled(clock)
            && !replica.store().is_restoring();
        expirer.handle_service(clock.now(), takes_renewals);
        expirer.handle_tick(members, replica.store(), outbox, clock.now());
    }
}

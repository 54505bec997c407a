/// The states of AMQP 1.0, section 2.4.6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// Nothing has been sent or received.
    Start,
    /// Only the peer's header has come.
    HdrRcvd,
    /// Only our header has been sent.
    HdrSent,
    /// Headers are exchanged.
    HdrExch,
    /// Our header and open have been sent, and nothing has come.
    OpenPipe,
    /// Our header, open and close have been sent, and nothing has come.
    OcPipe,
    /// The peer's open has come, and ours has not been sent.
    OpenRcvd,
    /// Our open has been sent, and only the peer's header has come.
    OpenSent,
    /// Our open and close have been sent, and only the peer's header has come.
    ClosePipe,
    /// Opens are exchanged.
    Opened,
    /// The peer's close has come, and ours has not been sent.
    CloseRcvd,
    /// Our close has been sent, and the peer's frames are still received.
    CloseSent,
    /// Our close has been sent with an error, and the peer's frames are dropped.
    Discarding,
    /// Closes are exchanged, or the headers did not match.
    End,
    /// The transport failed, or the peer did not answer in time.
    Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    SendHeader,
    SendOpen,
    SendFrame,
    SendClose,
    /// A close that carries an error.
    SendError,
    ReceiveHeader,
    ReceiveOpen,
    ReceiveFrame,
    ReceiveClose,
}

impl State {
    /// Returns the next state by the standard's diagram, or `None` if `action` is illegal in this
    /// state.
    #[inline]
    pub(super) fn after(self, action: Action) -> Option<Self> {
        use {Action::*, State::*};

        Some(match (self, action) {
            (Start, SendHeader) => HdrSent,
            (Start, ReceiveHeader) => HdrRcvd,
            (HdrRcvd, SendHeader) | (HdrSent, ReceiveHeader) => HdrExch,
            (HdrSent, SendOpen) => OpenPipe,
            (HdrExch, SendOpen) | (OpenPipe, ReceiveHeader) => OpenSent,
            (HdrExch, ReceiveOpen) => OpenRcvd,
            (OpenPipe, SendClose | SendError) => OcPipe,
            (OcPipe, ReceiveHeader) | (OpenSent, SendClose) => ClosePipe,
            (OpenRcvd, SendOpen) | (OpenSent, ReceiveOpen) => Opened,
            (ClosePipe, ReceiveOpen) | (Opened, SendClose) => CloseSent,
            (OpenSent | Opened, SendError) => Discarding,
            (Opened, ReceiveClose) => CloseRcvd,
            (CloseRcvd, SendClose | SendError) | (CloseSent | Discarding, ReceiveClose) => End,
            (OpenPipe | OpenSent | Opened | CloseRcvd, SendFrame) => self,
            (OpenRcvd | Opened | CloseSent | Discarding, ReceiveFrame) => self,
            _ => return None,
        })
    }

    #[inline]
    pub(super) fn allows(self, action: Action) -> bool {
        self.after(action).is_some()
    }

    /// Whether the connection is over, and no other state will follow.
    pub fn is_final(self) -> bool {
        matches!(self, Self::End | Self::Error)
    }
}

#[cfg(test)]
mod tests {
    use super::{Action::*, State::*};

    /// Figure 2.24: what each state may send and receive. In HDR_RCVD the peer's open waits in the
    /// buffer until our header is queued, because the diagram has no state for an earlier open.
    #[test]
    fn each_row_of_the_state_table_allows_just_what_it_lists() {
        let sending = [SendFrame, SendClose, SendError];
        let receiving = [ReceiveFrame, ReceiveClose];
        let rows: [(_, &[_], &[_]); 15] = [
            (Start, &[SendHeader], &[ReceiveHeader]),
            (HdrRcvd, &[SendHeader], &[]),
            (HdrSent, &[SendOpen], &[ReceiveHeader]),
            (HdrExch, &[SendOpen], &[ReceiveOpen]),
            (OpenRcvd, &[SendOpen], &[ReceiveFrame]),
            (OpenSent, &sending, &[ReceiveOpen]),
            (OpenPipe, &sending, &[ReceiveHeader]),
            (ClosePipe, &[], &[ReceiveOpen]),
            (OcPipe, &[], &[ReceiveHeader]),
            (Opened, &sending, &receiving),
            (CloseRcvd, &sending, &[]),
            (CloseSent, &[], &receiving),
            (Discarding, &[], &receiving),
            (End, &[], &[]),
            (Error, &[], &[]),
        ];
        for (state, sends, receives) in rows {
            for action in [
                [SendHeader, SendOpen, ReceiveHeader, ReceiveOpen].as_slice(),
                &sending,
                &receiving,
            ]
            .concat()
            {
                assert_eq!(
                    state.allows(action),
                    sends.contains(&action) || receives.contains(&action),
                    "{state:?} {action:?}"
                );
            }
        }
    }
}

//! The codec against fe2o3-amqp-types, in both directions.

use amqp_sasl::codec::{Frame, SaslInit, SaslMechanisms, SaslOutcome};
use fe2o3_amqp_types::{primitives::Symbol, sasl as theirs};
use proptest::{collection::vec, option, prelude::*};

use crate::{
    codec::{decode, encode},
    support::{seeded, wire::frame},
};

macro_rules! agree {
    ($ours:expr, $type:ty, $theirs:expr) => {{
        let (ours, theirs): (Frame, $type) = ($ours, $theirs);
        let (our_bytes, their_bytes) =
            (encode(&ours), frame(&serde_amqp::to_vec(&theirs).unwrap()));
        let null = matches!(&ours, Frame::Outcome(outcome) if outcome.additional_data().is_none());
        prop_assert_eq!(decode(&their_bytes), Ok(Some(ours)));
        let read: $type = serde_amqp::from_slice(&our_bytes[8..]).unwrap();
        prop_assert_eq!(format!("{read:?}"), format!("{theirs:?}"));
        prop_assert!(our_bytes.len() <= their_bytes.len() + usize::from(null));
    }};
}

fn data() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![vec(any::<u8>(), 0..4), vec(any::<u8>(), 230..270)]
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn offers_agree(names in vec("[A-Z0-9-]{1,20}", 1..40)) {
        let symbols: Vec<_> = names.iter().map(|name| Symbol::from(&**name)).collect();
        let offer = theirs::SaslMechanisms { sasl_server_mechanisms: symbols.into() };
        agree!(Frame::Mechanisms(SaslMechanisms::new(names)), theirs::SaslMechanisms, offer);
    }

    #[test]
    fn inits_agree(name in "[A-Z0-9-]{1,20}", response in option::of(data()), hostname in option::of(".{0,99}")) {
        let ours = response.iter().fold(SaslInit::new(&name), SaslInit::with_initial_response);
        let ours = hostname.iter().fold(ours, SaslInit::with_hostname);
        let init = theirs::SaslInit { mechanism: name.into(), initial_response: response.map(Into::into), hostname };
        agree!(Frame::Init(ours), theirs::SaslInit, init);
    }

    #[test]
    fn challenges_and_responses_agree(data in data()) {
        let challenge = theirs::SaslChallenge { challenge: data.clone().into() };
        agree!(Frame::Challenge((&data).into()), theirs::SaslChallenge, challenge);
        agree!(Frame::Response((&data).into()), theirs::SaslResponse, theirs::SaslResponse { response: data.into() });
    }

    #[test]
    fn outcomes_agree(number in 0..5_u8, data in option::of(data())) {
        use theirs::SaslCode as Code;
        let code = [Code::Ok, Code::Auth, Code::Sys, Code::SysPerm, Code::SysTemp][usize::from(number)].clone();
        let ours = data.iter().fold(SaslOutcome::new(number.into()), SaslOutcome::with_additional_data);
        let outcome = theirs::SaslOutcome { code, additional_data: data.map(Into::into) };
        agree!(Frame::Outcome(ours), theirs::SaslOutcome, outcome);
    }
}

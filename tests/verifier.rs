//! The program `amqp-verifier`.

//! The `amqp091` feature.

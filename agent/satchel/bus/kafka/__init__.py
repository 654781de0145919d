"""The bus on Apache Kafka, through aiokafka."""

from satchel.bus.kafka.bus import KafkaBus

__all__ = ["KafkaBus"]

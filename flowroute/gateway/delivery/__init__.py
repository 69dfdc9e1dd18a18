"""The stages that carry out a policy's `[delivery]` table."""

"""What both engines share: their constants, and what follows when one leaves a member open."""

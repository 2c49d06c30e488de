"""What an extremal is worth: its second variation, and its sensitivities."""

"""What is known of an effective operator: its tangent planes, and how they are interpolated and stored."""

"""What each release gave, kept so that later versions give it too."""

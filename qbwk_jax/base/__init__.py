"""What every layer needs: errors, batching over seeds, random bits and careful arithmetic."""

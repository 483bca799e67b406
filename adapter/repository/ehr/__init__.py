"""Books on an EHR that takes only Appointments. Prenota's database keeps everything else."""

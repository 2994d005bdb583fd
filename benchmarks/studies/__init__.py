"""The papers' studies, each solved by asmhe and by IPOPT."""

from pairlock.timetags.correction.corrector import CorrectedBlock as CorrectedBlock
